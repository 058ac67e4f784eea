import { z } from "zod";
import { Refusal } from "../../core/http/refusal.ts";
import { larger, smaller } from "../../lib/amounts.ts";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { rateOf, totalOf } from "../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { delayOf, scriptIn } from "../../lib/bitcoin/timelocks.ts";
import { outpointName } from "../../lib/bitcoin/transaction.ts";
import { type RescueFile, readRescueFile } from "./file.ts";
import { ladderText, type Rung } from "./ladder.ts";

const MOST_DESTINATIONS = 20;

const range = <T extends z.ZodType>(type: T) => z.object({ min: type, max: type });

export const summaryView = z.object({
  triggerCount: z.int(),
  rescueCount: z.int(),
  destinations: z
    .array(z.object({ address: z.string().nullable(), script: z.string() }))
    .describe("Everywhere that any of its rescues pays, anchors aside"),
  amount: range(z.string()).describe("The sats that would arrive"),
  fee: range(z.string()).describe("The sats that a rescue pays by itself"),
  feeRate: range(z.number()).describe("The same in sat/vB"),
});

export type Summary = z.infer<typeof summaryView>;

export const rounded = (rate: number): number => Math.round(rate * 100) / 100;

const payments = ({ outputs, anchor }: Rung) => outputs.filter((_, vout) => vout !== anchor?.vout);

function spanOf(amounts: bigint[]): { min: string; max: string } {
  return { min: String(amounts.reduce(smaller)), max: String(amounts.reduce(larger)) };
}

/** What an owner should check before relying on a file. */
export async function summarise({ network, ladders }: RescueFile): Promise<Summary> {
  const rungs = ladders.flatMap((ladder) => ladder.rungs);
  const scripts = new Set(rungs.flatMap(payments).map(({ script }) => script.toString("hex")));
  if (scripts.size > MOST_DESTINATIONS) {
    throw new Refusal(
      400,
      `rescueTxMap: must pay at most ${MOST_DESTINATIONS} different addresses`,
    );
  }
  const destinations = await Promise.all(
    [...scripts].map(async (script) => {
      return { address: (await addressOf(Buffer.from(script, "hex"), network)) ?? null, script };
    }),
  );
  const rates = rungs.map((rung) => rounded(rateOf(rung)));
  return {
    triggerCount: ladders.length,
    rescueCount: rungs.length,
    destinations,
    amount: spanOf(rungs.map((rung) => totalOf(payments(rung)))),
    fee: spanOf(rungs.map(({ fee }) => fee)),
    feeRate: { min: Math.min(...rates), max: Math.max(...rates) },
  };
}

/** The vault's delay in blocks, if every trigger's coin shows the same one. */
export async function delayIn({ ladders }: RescueFile): Promise<number | undefined> {
  const delays = new Set<number | undefined>();
  for (const { coin, rungs } of ladders) {
    const { spends, witnesses } = rungs[0] as Rung;
    const script = scriptIn(witnesses[spends.findIndex((point) => point.equals(coin))] ?? []);
    delays.add(script && (await delayOf(script)));
  }
  return delays.size === 1 ? [...delays][0] : undefined;
}

/** What arming needs from a valid file. */
export interface CheckedFile {
  network: NetworkName;
  /** `coin` is `txid:vout`, and `text` is what is stored of the rescues. */
  ladders: { trigger: Hash; coin: string; text: string }[];
  summary: Summary;
  /** The vault's delay, if its script shows it. */
  delay: number | undefined;
  anchored: boolean;
  /** Of all its rescues, in bytes. */
  size: number;
}

/** It may parse 20,000 transactions, so it runs on a thread. */
export async function checkRescueFile(json: unknown): Promise<CheckedFile> {
  const file = readRescueFile(json);
  const { network, ladders } = file;
  return {
    network,
    summary: await summarise(file),
    delay: await delayIn(file),
    anchored: ladders.some(({ rungs }) => rungs.at(-1)?.anchor),
    size: ladders.flatMap(({ rungs }) => rungs).reduce((sum, { raw }) => sum + raw.length, 0),
    ladders: ladders.map(({ trigger, coin, rungs }) => {
      return { trigger, coin: outpointName(coin), text: ladderText(rungs) };
    }),
  };
}

export const CHECK_RESCUE_FILE = { url: import.meta.url, work: checkRescueFile };
