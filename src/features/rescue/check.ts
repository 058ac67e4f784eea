import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { outpointName } from "../../lib/bitcoin/transaction.ts";
import { readRescueFile } from "./file.ts";
import { ladderText } from "./ladder.ts";
import { delayIn, type Summary, summarise } from "./summary.ts";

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
