// A step as it is sealed and stored.
import { z } from "zod";
import type { Step } from "../../lib/planner/index.ts";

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

const sats = z.string().transform(BigInt);

export const storedStep: z.ZodType<Step> = z
  .object({
    name: z.string(),
    kind: z.enum(["funding", "cold", "split", "release", "sweep", "burn"]),
    txid: z.string(),
    spends: z.array(z.string()),
    wait: z.int(),
    fee: sats,
    coins: z.array(
      z.object({
        outpoint: z.string(),
        name: z.string(),
        kind: z.enum(["vault", "shard", "cold", "burnt"]),
        sats,
        shards: z.tuple([z.int(), z.int()]),
        delay: z.int(),
      }),
    ),
    anchor: sats.optional(),
    raw: z.string().optional(),
  })
  .transform(({ anchor, raw, ...step }) => {
    return { ...step, anchor, raw: raw ? Buffer.from(raw, "base64") : undefined };
  });
