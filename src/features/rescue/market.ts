// Whether a pre-signed transaction could win on today's network: its fees, and package relay.
import type { Check, Checker } from "../../core/protection/check.ts";
import type { Evidence } from "../../core/protection/evidence.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { rateText } from "./checks.ts";

export interface Contender {
  network: NetworkName;
  /** The most that it can pay, in sat/vB, and how to raise that. */
  ceiling: number;
  remedy: string;
  /** Whether it pays too little to relay without its child. */
  needsChild: boolean;
}

async function feeChecks(
  { warning, failed }: Checker,
  { network, ceiling, remedy }: Contender,
  evidence: Evidence,
): Promise<Check[]> {
  const [fees, topic] = [await evidence.feeRate(network), "fees now"];
  if ("why" in fees) {
    const reason = `It is not known whether it can pay today's fees: ${fees.why}.`;
    return [
      warning("answered", reason, "Wait a moment, or look at the network's sources.", {
        topic,
        isUnknown: true,
      }),
    ];
  }
  if (fees.answer === null || fees.answer <= ceiling) return [];
  const reason = `It can pay up to ${rateText(ceiling)}, and it takes ${rateText(fees.answer)} to confirm now.`;
  return [failed("answered", reason, remedy, { topic })];
}

async function packageCheck(
  { ok, warning, failed }: Checker,
  network: NetworkName,
  evidence: Evidence,
): Promise<Check> {
  const { answer: takes } = await evidence.takesPackages(network);
  const more = { topic: "packages", page: "networks" };
  const needs = "It relays only together with its child";
  const remedy = "Add a source that relays packages, such as your own node with Core 29 or later.";
  if (takes) return ok("answered", `${needs}, and a source takes such packages.`, more);
  if (takes === false)
    return failed("answered", `${needs}, and no source takes such packages.`, remedy, more);
  const reason = `${needs}, and no source has shown that it takes such packages.`;
  return warning("answered", reason, remedy, { ...more, isUnknown: takes === undefined });
}

export async function marketChecks(
  check: Checker,
  contender: Contender,
  evidence: Evidence,
): Promise<Check[]> {
  const checks = await feeChecks(check, contender, evidence);
  return contender.needsChild
    ? [...checks, await packageCheck(check, contender.network, evidence)]
    : checks;
}
