import {
  isNetworkName,
  isTestNetwork,
  NETWORKS,
  type NetworkName,
} from "../../../lib/bitcoin/networks.ts";
import type { Routes } from "../../net/outbound.ts";
import { type RequestGate, RequestScheduler } from "../../net/scheduler.ts";
import type { Runtime } from "../../scheduler/loop.ts";
import { EvmSource } from "./evm.ts";
import type { Source } from "./source.ts";
import type { SourceSpec } from "./spec.ts";

/** Makes the sources of every network. Those on one server share its scheduler. */
export class SourceMaker {
  readonly #specs: SourceSpec[];
  readonly #routes: Routes;
  readonly #schedulers = new Map<string, RequestScheduler>();

  constructor(specs: SourceSpec[], routes: Routes) {
    this.#specs = specs;
    this.#routes = routes;
  }

  /** The Bitcoin networks. */
  get networks(): NetworkName[] {
    return this.#names.filter(isNetworkName);
  }

  get evmChains(): string[] {
    return this.#names.filter((name) => !isNetworkName(name));
  }

  get #names(): string[] {
    return [...new Set(this.#specs.map((spec) => spec.network))];
  }

  /** Whether a network is on only because it is by default. */
  isDefault(network: string): boolean {
    return this.#specs.every((spec) => spec.network !== network || spec.isDefault);
  }

  /** A network's sources, which work until the runtime's signal aborts. */
  make(network: NetworkName, runtime: Runtime): Source[] {
    const all = this.#partsOf(network, runtime);
    return all.flatMap(([spec, parts]) => {
      const joined = all
        .filter(([{ kind }]) => spec.joins && kind === spec.kind)
        .map(([, one]) => one);
      if (spec.joins && joined[0] !== parts) return [];
      return spec.open?.(parts, NETWORKS[network], joined) ?? [];
    });
  }

  makeEvm(chain: string, runtime: Runtime): EvmSource[] {
    return this.#partsOf(chain, runtime).map(([{ evm }, parts]) => new EvmSource(parts, evm));
  }

  #partsOf(network: string, runtime: Runtime) {
    const specs = this.#specs.filter((spec) => spec.network === network);
    const names = specs.map(({ kind, url }) => `${kind}:${url.host}`);
    return specs.map((spec, index) => {
      const namesakes = names.slice(0, index + 1).filter((name) => name === names[index]).length;
      const name = `${names[index]}${namesakes > 1 ? `#${namesakes}` : ""}`;
      const outbound = spec.direct ? this.#routes.direct : this.#routes.usual;
      const gate = this.#gateOf(spec, runtime);
      return [spec, { ...runtime, name, outbound, gate, url: spec.url }] as const;
    });
  }

  #gateOf(spec: SourceSpec, { clock }: Runtime): RequestGate {
    const serverOf = ({ url, budget }: SourceSpec): string => `${url.host} ${budget}`;
    const server = serverOf(spec);
    const sharers = this.#specs.filter((other) => serverOf(other) === server);
    const hasMainnet = sharers.some(({ network }) => network === "bitcoin");
    const yields = ({ network }: SourceSpec): boolean => hasMainnet && isTestNetwork(network);
    const testNetwork = sharers.filter(yields).length;
    const scheduler =
      this.#schedulers.get(server) ??
      new RequestScheduler(clock, spec.budget, {
        usual: sharers.length - testNetwork,
        testNetwork,
      });
    this.#schedulers.set(server, scheduler);
    return scheduler.gateFor(yields(spec) ? "testNetwork" : "usual");
  }
}
