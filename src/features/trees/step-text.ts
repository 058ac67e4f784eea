// A step as it is sealed and stored.
import type { Step } from "../../lib/planner/index.ts";

const AMOUNTS = ["sats", "fee", "anchor"];

export function stepText({
  name,
  kind,
  txid,
  spends,
  wait,
  fee,
  coins,
  anchor,
  raw,
}: Step): string {
  const step = { name, kind, txid, spends, wait, fee, coins, anchor, raw: raw?.toString("base64") };
  return JSON.stringify(step, (_, value) => (typeof value === "bigint" ? String(value) : value));
}

export function stepFrom(text: string): Step {
  const { raw, ...step } = JSON.parse(text, (field, value) =>
    AMOUNTS.includes(field) ? BigInt(value) : value,
  );
  return { ...step, raw: raw && Buffer.from(raw, "base64") };
}
