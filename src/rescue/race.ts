import { backoff, MINUTE, type Millis, remaining, SECOND } from "../base/clock.ts";
import { reasonOf } from "../base/errors.ts";
import { counted } from "../base/text.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import { rateOf } from "../bitcoin/fees.ts";
import { outpoint } from "../bitcoin/transaction.ts";
import type { Carrier } from "../chain/carrier.ts";
import type { Follower } from "../chain/follower.ts";
import type { Reception, Rejection } from "../chain/reception.ts";
import type { PendingSpend } from "../chain/source.ts";
import type { FeeKey } from "../fee-wallet/index.ts";
import type { Term, Tx } from "../store/store.ts";
import { announce, type Danger, warn } from "./announcements.ts";
import { amend, type Job, lockJob, type Offer } from "./jobs.ts";
import type { Rung } from "./ladder.ts";
import { type Attempt, makeOffer, mayHaveChild } from "./offers.ts";
import { rounded } from "./summary.ts";
import { depthAt, progressOf } from "./timing.ts";

/** What was taken is sent again this often: a source may have been away, and fees move. */
const REPEAT: Millis = 2 * MINUTE;

/** How much more the next attempt pays, when one was too cheap and nobody says by how much. */
const RAISE = 1.5;

/** A refusal may only mean that a block is on its way to us. This many in a row are trouble. */
const PATIENCE = 6;

export interface RaceParts extends Term {
  key: FeeKey;
  carrier: Carrier;
  follower(): Follower;
}

/** The attempts to get one trigger's rescue confirmed. All that it forgets in a restart, it learns again. */
export class Race {
  readonly trigger: Hash;
  /** Set from an attempt being sent until its outcome is stored. */
  sending: Promise<void> | undefined;
  readonly #parts: RaceParts;
  readonly #ladder: Rung[];
  readonly #invalid = new Set<Rung>();
  #last: { at: Millis; occasion: string; offer: Offer } | undefined;
  /** Whether the latest rung has been in a mempool, and whether it has left since. */
  #seen = false;
  #vanished = false;
  /** Attempts for this occasion, and refusals in a row. */
  #tries = 0;
  #refusals = 0;
  #refusal = "";
  #floor = 0;
  #rival: PendingSpend | undefined;

  constructor(parts: RaceParts, trigger: Hash, ladder: Rung[]) {
    this.#parts = parts;
    this.trigger = trigger;
    this.#ladder = ladder;
  }

  /** `occasion` changes with anything that could change the outcome, such as a block. */
  isDue(occasion: string): boolean {
    const last = this.#last;
    if (this.sending) return false;
    if (last?.occasion !== occasion) return true;
    const held = this.#inMempool(last.offer.child?.txid ?? last.offer.rung);
    this.#seen ||= this.#inMempool(last.offer.rung);
    const first = this.#refusals > 0 ? SECOND / 2 : 5 * SECOND;
    const length = held ? REPEAT : backoff(this.#tries, first, MINUTE);
    return remaining({ from: last.at, length }, this.#parts.clock.now()) === 0;
  }

  /** Stores the next attempt and starts to send it. */
  async attempt(id: number, occasion: string, estimate: number | undefined): Promise<void> {
    const { store, clock, log, signal } = this.#parts;
    const attempt = await store.write((tx) => this.#prepare(tx, id, estimate));
    this.#tries = this.#last?.occasion === occasion ? this.#tries + 1 : 1;
    this.#last = attempt && { at: clock.now(), occasion, offer: attempt.offer };
    if (!attempt) return;
    this.#seen = this.#inMempool(attempt.rung.txid);
    this.sending = this.#send(id, attempt)
      .catch(
        (error) =>
          signal.aborted || log.warn(`Cannot record an attempt at a rescue: ${reasonOf(error)}.`),
      )
      .then(() => {
        this.sending = undefined;
      });
  }

  #inMempool(txid: Hash): boolean {
    return this.#parts.follower().inMempoolAt([txid]) !== undefined;
  }

  async #prepare(tx: Tx, id: number, estimate: number | undefined): Promise<Attempt | undefined> {
    const { key, follower } = this.#parts;
    const job = await lockJob(tx, id);
    if (job?.state !== "racing" || job.trigger !== this.trigger) return undefined;
    const seen = this.#ladder.findLast(({ txid }) => this.#inMempool(txid));
    this.#vanished ||= this.#seen && !seen;
    if (this.#invalid.size === this.#ladder.length) this.#invalid.clear();
    const height = follower().knownHeight;
    const depth = depthAt(height, job.trigger_height);
    return makeOffer(tx, key, job, {
      ladder: this.#ladder.filter((rung) => !this.#invalid.has(rung)),
      progress: progressOf(job.lock_blocks, job.started_at_depth ?? 0, depth),
      rival: this.#rival,
      floor: this.#floor,
      seen,
      estimate,
      height,
    });
  }

  async #send(id: number, attempt: Attempt): Promise<void> {
    const { store, carrier } = this.#parts;
    const { rung, signedChild } = attempt;
    let reception = await carrier.broadcast(rung, signedChild);
    // A source that was too slow to answer may have taken it all the same.
    if (this.#inMempool((signedChild ?? rung).txid)) reception = "accepted";
    this.#rival = reception === "accepted" ? undefined : await this.#findRival(attempt, reception);
    const covered =
      this.#rival !== undefined &&
      rateOf(rung, this.#rival) >= Math.max(attempt.rate, attempt.needed);
    if (reception === "accepted") [this.#floor, this.#refusals] = [0, 0];
    else if (!covered) this.#learn(attempt, reception);
    await store.write(async (tx) => {
      const job = await lockJob(tx, id);
      if (job?.state === "racing") await this.#record(tx, job, attempt, reception, covered);
    });
  }

  async #findRival(
    { rung, signedChild }: Attempt,
    { ofChild }: Rejection,
  ): Promise<PendingSpend | undefined> {
    if (!ofChild || !rung.anchor) return undefined;
    const rival = await this.#parts.carrier.pendingSpend(outpoint(rung.txid, rung.anchor.vout));
    return rival?.txid === signedChild?.txid ? undefined : rival;
  }

  #learn({ rung, rate }: Attempt, { kind, ofChild }: Rejection): void {
    this.#refusals++;
    if (kind === "invalid" && !ofChild) this.#invalid.add(rung);
    // A rival's price is known, and is tried once before any guess.
    const guess = !this.#rival || this.#refusals > 1;
    if (guess && kind === "cheap") this.#floor = Math.max(this.#floor, rate * RAISE);
  }

  async #record(
    tx: Tx,
    found: Job,
    attempt: Attempt,
    reception: Reception,
    covered: boolean,
  ): Promise<void> {
    const now = this.#parts.clock.now();
    const { rung, signedChild, offer } = attempt;
    const taken =
      reception === "accepted"
        ? (signedChild ?? rung).txid
        : this.#inMempool(rung.txid) && (found.accepted_txid ?? rung.txid);
    let job = found;
    // One that left for a block, or with its trigger, would have been refused as known or spent.
    if (this.#vanished && (reception === "accepted" || reception.kind === "cheap")) {
      this.#vanished = false;
      await announce(tx, job, { type: "rescue.evicted", words: "It was sent again." }, now);
    }
    if (taken && taken !== job.accepted_txid) {
      const whole = reception === "accepted";
      const [fee, rate] = whole ? [BigInt(offer.fee), offer.rate] : [rung.fee, rateOf(rung)];
      const data = {
        txid: rung.txid,
        childTxid: (whole && signedChild?.txid) || null,
        fee: String(fee),
        feeRate: rounded(rate),
      };
      const words = `It pays ${counted(fee, "sat")}, or ${data.feeRate} sat/vB.\n\nTransaction: ${rung.txid}`;
      const type = job.accepted_txid ? "rescue.bumped" : "rescue.broadcast";
      job = await amend(tx, job, { accepted_txid: taken });
      await announce(tx, job, { type, words, data }, now);
    }
    const refusal = reception === "accepted" || covered ? undefined : reception;
    const news = refusal && `${offer.child?.txid ?? offer.rung} ${refusal.kind}`;
    // What has just been mined is refused as known or as spent, a moment before we see its block.
    const maybeMined =
      job.accepted_txid &&
      this.#refusals < PATIENCE &&
      ["known", "missing"].includes(refusal?.kind ?? "");
    if (news && news !== this.#refusal && !maybeMined) {
      this.#refusal = news;
      const data = { txid: rung.txid, rejection: refusal.kind, reason: refusal.reason };
      await announce(tx, job, { type: "rescue.rejected", words: refusal.reason, data }, now);
    }
    const danger = covered ? undefined : this.#dangerOf(job, attempt, refusal);
    if (danger) await warn(tx, job, danger, now);
    else if (job.danger !== null) await amend(tx, job, { danger: null });
  }

  #dangerOf(
    job: Job,
    { rung, rate, needed, child }: Attempt,
    refusal: Rejection | undefined,
  ): Danger | undefined {
    // Until the trigger confirms, no time is being lost and no child can be sent.
    if (rung.anchor && !mayHaveChild(job, rung)) return undefined;
    const last = this.#ladder.every((other) => other.fee <= rung.fee || this.#invalid.has(other));
    if (refusal?.kind === "unpackaged" && last) {
      return {
        kind: "fees",
        words:
          "It pays too little by itself, and no source takes it with a child. That needs Bitcoin Core 28 or later.",
      };
    }
    if (last && (rate < needed || (refusal?.kind === "cheap" && this.#refusals >= PATIENCE))) {
      const remedy = !rung.anchor
        ? "The file has no dearer rescue."
        : `Fund the fee wallet, or raise the ${child ? "" : "allowance or the "}budget.`;
      const gap =
        rate < needed ? `, and about ${rounded(needed)} is needed` : ", and no source takes that";
      return {
        kind: "fees",
        words: `Belfry cannot pay more than ${rounded(rate)} sat/vB${gap}. ${remedy}`,
      };
    }
    if (!refusal || this.#refusals < PATIENCE) return undefined;
    return {
      kind: "refused",
      words: `No source takes it, and Belfry keeps trying. ${refusal.reason}`,
    };
  }
}
