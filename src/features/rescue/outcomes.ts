import type { Rejection } from "../../core/chain/reception.ts";
import type { Tx } from "../../core/store/store.ts";
import { rateOf } from "../../lib/bitcoin/fees.ts";
import { counted } from "../../lib/text.ts";
import { release } from "../fee-wallet/index.ts";
import type { Attempt } from "./offers.ts";
import type { Danger, RaceRecord } from "./race-record.ts";
import { rounded } from "./summary.ts";

/** What came of an attempt. */
export interface Outcome extends Attempt {
  /** How much of the attempt is in a mempool, or was accepted by a source. */
  taken: "all" | "rung" | "nothing";
  /** Unset too when someone else's child pays enough. */
  refusal: Rejection | undefined;
  /** Whether the refusal says anything new, and whether refusals have gone on for too long. */
  isNews: boolean;
  lasting: boolean;
  /** Whether the attempt before it had left the mempools. */
  evicted: boolean;
  /** Whether the ladder has no rung with a higher fee. */
  atTop: boolean;
  /** Whether a block has been mined without it since it reached its ceiling. */
  isPassedOver: boolean;
}

/** Stores and announces what came of an attempt. */
export async function recordOutcome(
  tx: Tx,
  raceRecord: RaceRecord,
  outcome: Outcome,
): Promise<void> {
  const { rung, taken, refusal } = outcome;
  if (outcome.evicted) await raceRecord.announce({ kind: "evicted", words: "It was sent again." });
  await recordTaken(raceRecord, outcome);
  if (refusal && outcome.isNews) {
    const data = { txid: rung.txid, rejection: refusal.kind, reason: refusal.reason };
    await raceRecord.announce({ kind: "rejected", words: refusal.reason, data });
  }
  // A child that is in no mempool and no block needs no coins until its next attempt.
  const nowhere =
    taken === "nothing" && refusal?.kind !== "unreachable" && refusal?.kind !== "known";
  if (nowhere && outcome.child) await release(tx, raceRecord.holder);
  await raceRecord.warn(dangerOf(outcome));
}

async function recordTaken(raceRecord: RaceRecord, outcome: Outcome): Promise<void> {
  const before = raceRecord.terms.accepted_txid;
  const { rung, offer, taken } = outcome;
  const child = taken === "all" ? offer.child : undefined;
  const txid = child?.txid ?? rung.txid;
  const known = taken === "rung" ? before !== null : txid === before;
  if (taken === "nothing" || known) return;
  const [fee, rate] = child ? [BigInt(offer.fee), offer.rate] : [rung.fee, rateOf(rung)];
  const data = {
    txid: rung.txid,
    childTxid: child?.txid ?? null,
    fee: String(fee),
    feeRate: rounded(rate),
  };
  const words = `It pays ${counted(fee, "sat")}, or ${data.feeRate} sat/vB.\n\nTransaction: ${rung.txid}`;
  await raceRecord.amend({ accepted_txid: txid });
  await raceRecord.announce({ kind: before ? "bumped" : "broadcast", words, data });
}

/** The danger of an attempt that cannot pay more. */
export function outbid(
  { rung, child, rate }: Attempt,
  sign = "blocks are passing it over",
): Danger {
  const remedy = rung.anchor
    ? `Fund the fee wallet, or raise the ${child ? "" : "allowance or the "}budget on the dashboard's Overview.`
    : "The file has no dearer rescue.";
  const words = `Belfry cannot pay more than ${rounded(rate)} sat/vB, and ${sign}. ${remedy}`;
  return { kind: "fees", words };
}

function dangerOf(outcome: Outcome): Danger | undefined {
  const { rate, needed, refusal, lasting, atTop } = outcome;
  // Until the trigger confirms, no time is being lost and no child can be sent.
  if (outcome.awaitsTrigger) return undefined;
  if (outcome.taken !== "all" && !refusal) return undefined;
  if (atTop && refusal?.kind === "unpackaged") {
    const words =
      "It pays too little by itself, and no source takes it with a child. That needs Bitcoin Core 28 or later.";
    return { kind: "fees", words };
  }
  if (atTop && refusal?.kind === "cheap" && lasting && rate >= needed && !outcome.isAtCeiling) {
    const words = `No source takes it at ${rounded(rate)} sat/vB. In case they are wrong, Belfry raises that only block by block.`;
    return { kind: "refused", words };
  }
  if (atTop && (rate < needed || (refusal?.kind === "cheap" && lasting))) {
    const gap = rate < needed ? `about ${rounded(needed)} is needed` : "no source takes that";
    return outbid(outcome, gap);
  }
  if (outcome.isPassedOver) return outbid(outcome);
  if (!refusal || !lasting) return undefined;
  return {
    kind: "refused",
    words: `No source takes it, and Belfry keeps trying. ${refusal.reason}`,
  };
}
