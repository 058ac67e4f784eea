import type { Runtime } from "../../base/loop.ts";
import { Budget } from "../../net/budget.ts";
import type { Outbound } from "../../net/outbound.ts";
import type { Source } from "../source.ts";
import { EsploraSource } from "./esplora.ts";
import type { SourceSpec } from "./spec.ts";

export interface SourcePlan extends SourceSpec {
  name: string;
  allowance: Budget;
}

/** Names the sources, and gives those on one server one budget, whatever their network. */
export function planSources(specs: SourceSpec[], { clock }: Runtime): SourcePlan[] {
  const budgets = new Map<string, Budget>();
  const namesakes = new Map<string, number>();
  return specs.map((spec) => {
    const server = `${spec.url.host} ${spec.budget}`;
    const allowance = budgets.get(server) ?? new Budget(clock, spec.budget);
    budgets.set(server, allowance);
    allowance.share();
    const name = `${spec.kind}:${spec.url.host}`;
    const count = (namesakes.get(`${spec.network} ${name}`) ?? 0) + 1;
    namesakes.set(`${spec.network} ${name}`, count);
    return { ...spec, allowance, name: count === 1 ? name : `${name}#${count}` };
  });
}

export function createSource(plan: SourcePlan, outbound: Outbound, { signal }: Runtime): Source {
  const { name, url, allowance: budget } = plan;
  return new EsploraSource({ name, url, outbound, budget, signal });
}
