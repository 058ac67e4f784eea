import type { Command } from "commander";
import { systemClock } from "../../base/clock.ts";
import { reasonOf, SetupError } from "../../base/errors.ts";
import { createLog } from "../../base/log.ts";
import type { Runtime } from "../../base/loop.ts";
import { NETWORKS, type NetworkName } from "../../bitcoin/networks.ts";
import { checkNetwork } from "../../chain/bitcoin-protocol.ts";
import { Carrier, type Signed } from "../../chain/carrier.ts";
import type { Source } from "../../chain/source.ts";
import { SourceMaker } from "../../chain/sources/index.ts";
import type { SourceSpec } from "../../chain/sources/spec.ts";
import { Routes } from "../../net/outbound.ts";
import { type Position, survey, type Tree } from "../../planner/index.ts";
import { Settings } from "../settings.ts";
import { readSources } from "../source-options.ts";
import { parseProxy } from "../values.ts";
import { warn } from "./terminal.ts";

export interface View {
  source: string;
  height: number;
  /** Undefined if the source shows no trace of the vault. */
  position: Position | undefined;
}

export const NO_TRACE =
  "shows no coin of this vault: it has not been funded, or all of it is spent";

/** One network's sources, for the length of one command. */
export class Chain {
  readonly #network: NetworkName;
  readonly sources: Source[];
  readonly #carrier: Carrier;

  constructor(network: NetworkName, sources: Source[]) {
    this.#network = network;
    this.sources = sources;
    this.#carrier = new Carrier(sources, systemClock);
  }

  /** By the first source that can answer. */
  async look(tree: Tree): Promise<View> {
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
    return this.#carrier.estimate();
  }

  /** Through every source. Returns why not, if none takes it. */
  async send(transaction: Signed): Promise<string | undefined> {
    const reception = await this.#carrier.broadcast(transaction);
    if (reception === "accepted") return undefined;
    const waits = /TRUC|v3-/.test(reception.reason);
    return (
      reception.reason +
      (waits ? ". Send it again once the transaction before it has confirmed" : "")
    );
  }
}

function specsFor(command: Command, network: string): SourceSpec[] {
  return readSources(new Settings(command, process.env)).filter((spec) => spec.network === network);
}

const noSource = (network: NetworkName): string =>
  `There is no source for ${network}. Give --source ${network}=node:<url> or ${network}=esplora:<url>`;

/** Lends a network's sources for the length of `work`. `complaint` is for when it has none. */
export async function withSources<T>(
  command: Command,
  network: string,
  complaint: string,
  work: (maker: SourceMaker, runtime: Runtime) => Promise<T>,
): Promise<T> {
  const specs = specsFor(command, network);
  if (specs.length === 0) throw new SetupError(complaint);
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
  otherwise = ", or --offline",
): Promise<T> {
  return withSources(command, network, `${noSource(network)}${otherwise}.`, (maker, runtime) =>
    work(new Chain(network, maker.make(network, runtime))),
  );
}

/** For commands that are of use without the chain. A source that is there has to answer, though. */
export async function lookUnlessOffline(command: Command, tree: Tree): Promise<View | undefined> {
  if (command.opts().offline) return undefined;
  if (specsFor(command, tree.network).length > 0)
    return withChain(command, tree.network, (chain) => chain.look(tree));
  warn(`${noSource(tree.network)} to see where the coins are.`);
  return undefined;
}
