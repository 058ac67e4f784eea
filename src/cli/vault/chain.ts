import type { Command } from "commander";
import { Broadcaster, type Signed } from "../../core/chain/broadcaster.ts";
import { checkNetwork } from "../../core/chain/follow/bitcoin-protocol.ts";
import { SourceMaker } from "../../core/chain/sources/index.ts";
import type { Source } from "../../core/chain/sources/source.ts";
import type { SourceSpec } from "../../core/chain/sources/spec.ts";
import { createLog } from "../../core/log.ts";
import { Routes } from "../../core/net/outbound.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import { NETWORKS, type NetworkName } from "../../lib/bitcoin/networks.ts";
import { systemClock } from "../../lib/clock.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { type Position, survey, type Tree } from "../../lib/planner/index.ts";
import { Settings } from "../settings.ts";
import { readSources } from "../source-options.ts";
import { parseProxy } from "../values.ts";
import { warn } from "./terminal.ts";

export interface ChainView {
  source: string;
  height: number;
  /** Undefined if the source shows no trace of the vault. */
  position: Position | undefined;
}

export const NO_COINS =
  "shows no coin of this vault: it has not been funded, or all of it is spent";

/** One network's sources, for the length of one command. */
export class Chain {
  readonly #network: NetworkName;
  readonly sources: Source[];
  readonly #broadcaster: Broadcaster;

  constructor(network: NetworkName, sources: Source[]) {
    this.#network = network;
    this.sources = sources;
    this.#broadcaster = new Broadcaster(sources, systemClock);
  }

  /** Peers relay transactions, but cannot be asked about the past. */
  get canLocateCoins(): boolean {
    return this.sources.some(({ unspent, outspends }) => unspent ?? outspends);
  }

  /** Where a tree's coins are, according to the first source that answers. */
  async locateCoins(tree: Tree): Promise<ChainView> {
    const failures: string[] = [];
    for (const source of this.sources) {
      try {
        await checkNetwork(source, NETWORKS[this.#network]);
        return { source: source.name, ...(await survey(tree, source)) };
      } catch (error) {
        failures.push(`${source.name}: ${reasonOf(error)}`);
      }
    }
    throw new SetupError(
      `Cannot see the chain (${failures.join("; ")}). Give another --source, or --offline.`,
    );
  }

  estimate(): Promise<number | undefined> {
    return this.#broadcaster.estimate();
  }

  /** Broadcasts through every source. Returns the reason if none accepts it. */
  async send(transaction: Signed): Promise<string | undefined> {
    const reception = await this.#broadcaster.broadcast(transaction);
    if (reception === "accepted") return undefined;
    const { kind, reason } = reception;
    if (kind === "unreachable")
      return `${reason}. It may have gone out all the same, as ${transaction.txid}. Sending that again cannot pay twice`;
    if (kind === "known") return `${reason}. So it has been sent already`;
    const waits = /TRUC|v3-/.test(reason);
    return reason + (waits ? ". Send it again once the transaction before it has confirmed" : "");
  }
}

function specsFor(command: Command, network: string): SourceSpec[] {
  return readSources(new Settings(command, process.env)).filter((spec) => spec.network === network);
}

const noSource = (network: NetworkName): string =>
  `There is no source for ${network}. Give --source ${network}=<kind>:<url>, where the kind is node, electrum or esplora`;

/** Opens a network's sources while `work` runs. Throws `missingMessage` if it has none. */
export async function withSources<T>(
  command: Command,
  network: string,
  missingMessage: string,
  work: (maker: SourceMaker, runtime: Runtime) => Promise<T>,
): Promise<T> {
  const specs = specsFor(command, network);
  if (specs.length === 0) throw new SetupError(missingMessage);
  const done = new AbortController();
  const routes = new Routes({
    proxy: new Settings(command, process.env).value("proxy", parseProxy),
  });
  const runtime = {
    clock: systemClock,
    log: createLog("silent", { write() {} }),
    signal: done.signal,
  };
  try {
    return await work(new SourceMaker(specs, routes), runtime);
  } finally {
    done.abort();
    await routes.close();
  }
}

export function withChain<T>(
  command: Command,
  network: NetworkName,
  work: (chain: Chain) => Promise<T>,
  alternative = ", or --offline",
): Promise<T> {
  return withSources(command, network, `${noSource(network)}${alternative}.`, (maker, runtime) =>
    work(new Chain(network, maker.make(network, runtime))),
  );
}

/** For commands that also work offline. If a source is configured, it has to answer. */
export async function locateUnlessOffline(
  command: Command,
  tree: Tree,
): Promise<ChainView | undefined> {
  if (command.opts().offline) return undefined;
  if (specsFor(command, tree.network).length > 0)
    return withChain(command, tree.network, (chain) => chain.locateCoins(tree));
  warn(`${noSource(tree.network)} to see where the coins are.`);
  return undefined;
}
