import type { CheckView } from "../core/protection/check.ts";
import type { ProtectionView } from "../features/protection/index.ts";
import { oneLine } from "../lib/text.ts";
import type { TowerClient } from "./tower-client.ts";

const MARKS = { ok: "ok", warning: "warning", failed: "FAILED" };

export function describeCheck({ state, subject, reason, remedy, took }: CheckView): string {
  const time = took === undefined ? "" : ` (${took.toLocaleString("en")} ms)`;
  const line = `  ${MARKS[state].padEnd(8)} ${subject}: ${oneLine(reason, 1000)}${time}`;
  return remedy ? `${line}\n${" ".repeat(11)}${remedy}` : line;
}

/** Prints the verdict, with every check. */
export async function showProtection(tower: TowerClient): Promise<void> {
  const { verdict, checks } = await tower.call<ProtectionView>("GET", "protection?limit=10000");
  console.log([`\n${verdict.headline}.`, ...checks.map(describeCheck)].join("\n"));
}
