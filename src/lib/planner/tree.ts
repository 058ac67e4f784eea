import { groupBy } from "../batches.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import type { NetworkName } from "../bitcoin/networks.ts";

/** An output of a planned transaction. Anchors are not counted among them. */
export interface Coin {
  /** `txid:vout` */
  outpoint: string;
  /** Such as `vault-2` or `split-1/shard-3`. A cold coin goes by the name of the step that made it. */
  name: string;
  kind: "vault" | "shard" | "cold" | "burnt";
  sats: bigint;
  /** The first and the last of the shards that it holds, counted from 1. */
  shards: [number, number];
  /** For a shard: the confirmations after which the hot key can spend it. */
  delay: number;
}

/** A planned transaction. */
export interface Step {
  /** What it spends and what it does, such as `vault-1/split`. */
  name: string;
  kind: "funding" | "cold" | "split" | "release" | "sweep" | "burn";
  txid: Hash;
  /** Outpoints. Except in the funding, they all belong to one parent transaction. */
  spends: string[];
  /** Its relative timelock, in blocks. */
  wait: number;
  fee: bigint;
  coins: Coin[];
  /** The sats on its anchor, which is its first output. */
  anchor: bigint | undefined;
  /** The signed transaction, if it is known. */
  raw?: Buffer | undefined;
}

export const makerOf = (outpoint: string): Hash => outpoint.slice(0, 64);
export const voutOf = (outpoint: string): number => Number(outpoint.slice(65));
export const parentOf = ({ spends }: Step): Hash => makerOf(spends[0] ?? "");
export const goesCold = ({ kind }: Step): boolean => kind === "cold" || kind === "sweep";
export const isOpening = ({ kind }: Pick<Step, "kind">): boolean =>
  kind === "split" || kind === "release";

/** A vault's transactions, or any connected part of them. */
export class Tree {
  readonly network: NetworkName;
  readonly funding: Step;
  /** Each after its parent, beginning with the funding. */
  readonly steps: Step[];
  readonly #byTxid: Map<Hash, Step>;
  readonly #coins: Map<string, Coin>;
  readonly #spenders: Map<string, { step: Step }[]>;

  constructor(network: NetworkName, funding: Step, steps: Step[]) {
    this.network = network;
    this.funding = funding;
    this.steps = [funding, ...steps];
    this.#byTxid = new Map(this.steps.map((step) => [step.txid, step]));
    this.#coins = new Map(
      this.steps.flatMap(({ coins }) => coins).map((coin) => [coin.outpoint, coin]),
    );
    const inputs = steps.flatMap((step) => step.spends.map((outpoint) => ({ outpoint, step })));
    this.#spenders = groupBy(inputs, ({ outpoint }) => outpoint);
  }

  /** The coin that the funding makes. */
  get root(): Coin {
    return this.funding.coins[0] as Coin;
  }

  /** By txid or by name. */
  step(which: string): Step | undefined {
    return this.#byTxid.get(which) ?? this.steps.find(({ name }) => name === which);
  }

  /** By outpoint or by name. */
  coin(which: string): Coin | undefined {
    return this.#coins.get(which) ?? [...this.#coins.values()].find(({ name }) => name === which);
  }

  spendersOf({ outpoint }: Coin): Step[] {
    return this.#spenders.get(outpoint)?.map(({ step }) => step) ?? [];
  }

  /** The steps that have to be taken for a coin to exist, the latest first. */
  lineageOf(outpoint: string): Step[] {
    const step = this.#byTxid.get(makerOf(outpoint));
    if (!step || step === this.funding) return [];
    return [step, ...this.lineageOf(step.spends[0] ?? "")];
  }
}
