import { HOUR, type Millis } from "../base/clock.ts";
import { type Network, wrongNetwork } from "../bitcoin/networks.ts";
import type { Block } from "./blocks.ts";
import type { Stance } from "./choice.ts";
import type { Source, Tip } from "./source.ts";

export interface SourceStatus {
  name: string;
  state: "starting" | "ok" | "syncing" | "behind" | "stalled" | "forked" | "failing";
  height: number | null;
  lastGoodLookAt: Millis | null;
  error: string | null;
  /** Failed looks since this instance began to follow. */
  errors: number;
}

/** Bitcoin goes this long without a block about once in three years. */
const STALL: Millis = 2 * HOUR;

/** One source, and what we have learnt of it. */
export class Feed {
  readonly source: Source;
  /** The tip that it last named. Nothing about that is checked. */
  claim: Tip | undefined;
  /** The chain that it has proved with blocks. */
  stance: Stance<Block> | undefined;
  lastGoodLookAt: Millis | undefined;
  /** Since when it has trailed the cursor by more than a race between servers explains. */
  behindSince: Millis | undefined;
  /** When, on the pool's counter, the last look began that ended with all its blocks scanned. */
  caughtUpFrom = 0;
  /** Since when it has named a tip that we have not read up to. */
  unreadSince: Millis | undefined;
  /** How long it last took to read up to a new tip. */
  latency: Millis = 0;
  errors = 0;
  chainError: string | undefined;
  mempoolError: string | undefined;
  readonly #network: Network;
  #identified = false;
  #tipSince: Millis = 0;

  constructor(source: Source, network: Network) {
    this.source = source;
    this.#network = network;
  }

  /** Asks for the tip. On first contact, and after any silence, it checks the network first. */
  async refresh(now: Millis): Promise<Tip> {
    try {
      if (!this.#identified) await checkNetwork(this.source, this.#network);
      this.#identified = true;
      const tip = await this.source.tip();
      if (tip.hash !== this.claim?.hash) this.#tipSince = now;
      this.claim = tip;
      return tip;
    } catch (error) {
      if (error instanceof WrongNetworkError) this.claim = undefined;
      this.#identified = false;
      throw error;
    }
  }

  status(cursor: Block | undefined, onBestChain: boolean, now: Millis): SourceStatus {
    return {
      name: this.source.name,
      state: this.#state(cursor, onBestChain, now),
      height: this.claim?.height ?? null,
      lastGoodLookAt: this.lastGoodLookAt ?? null,
      error: this.chainError ?? this.mempoolError ?? null,
      errors: this.errors,
    };
  }

  #state(cursor: Block | undefined, onBestChain: boolean, now: Millis): SourceStatus["state"] {
    if (this.chainError ?? this.mempoolError) return "failing";
    if (!this.claim) return "starting";
    if (this.claim.syncingTo !== undefined) return "syncing";
    if (this.#network.consensus && now - this.#tipSince > STALL) return "stalled";
    if (!onBestChain) return "forked";
    return cursor && this.claim.height < cursor.height - 1 ? "behind" : "ok";
  }
}

export class WrongNetworkError extends Error {}

export async function checkNetwork(source: Source, network: Network): Promise<void> {
  if (network.name === "regtest") return;
  const genesis = await source.hashAt(0, "live");
  if (!genesis) {
    if (network.consensus) throw new Error("it does not show its first block");
    return;
  }
  const actual = wrongNetwork(network, genesis);
  if (actual) throw new WrongNetworkError(`refused: it is on ${actual}, not ${network.name}`);
}
