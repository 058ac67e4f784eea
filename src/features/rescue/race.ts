import type { Broadcaster } from "../../core/chain/broadcaster.ts";
import type { Follower } from "../../core/chain/follow/follower.ts";
import type { Rejection } from "../../core/chain/reception.ts";
import type { PendingSpend } from "../../core/chain/sources/source.ts";
import { depthAt } from "../../core/chain/tracker/status.ts";
import type { TimedUrgency } from "../../core/net/scheduler.ts";
import type { Context, Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { rateOf } from "../../lib/bitcoin/fees.ts";
import { outpoint } from "../../lib/bitcoin/transaction.ts";
import { backoff, MINUTE, type Millis, remaining, SECOND, steadyNow } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { FeeKey } from "../fee-wallet/index.ts";
import type { Rung } from "./ladder.ts";
import { type Attempt, makeOffer } from "./offers.ts";
import { type Outcome, outbid, recordOutcome } from "./outcomes.ts";
import type { Danger, LoadRace, Offer, RaceTerms } from "./race-record.ts";
import { progressOf, SHORTEST_RACE } from "./timing.ts";

/** An accepted attempt is sent again this often, as a source may have been down and fees change. */
const REPEAT: Millis = 2 * MINUTE;

/** How much more the next attempt pays, when one was too cheap and nobody says by how much. */
const RAISE = 1.5;

/** A refusal may only mean that a block is on its way to us. This many in a row raise a warning. */
const PATIENCE = 6;

/** After this many tries, a source's word that it took an attempt no longer outweighs a refusal. */
const TRUST = 3;

/** Nodes refuse about 10,000 sat/vB and more, under the same code as missing inputs. */
const FEE_GUARD = 9000;

/** An attempt that no source has answered for this long is in danger, and its owner is told. */
const LONGEST_WAIT: Millis = 2 * MINUTE;

const QUEUED: Danger = {
  kind: "delayed",
  words:
    "It is waiting for its turn, because every source limits how often Belfry may ask. Add your own node as a --source.",
};

export interface RaceParts extends Context {
  key: FeeKey;
  broadcaster: Broadcaster;
  follower(): Follower;
}

/**
 * The attempts to get one trigger's rescue confirmed. Its state in memory is relearnt after a
 * restart.
 */
export class Race {
  readonly trigger: Hash;
  /** Set from an attempt being sent until its outcome is stored. */
  sending: Promise<void> | undefined;
  readonly #parts: RaceParts;
  readonly #ladder: Rung[];
  readonly #loadRace: LoadRace;
  readonly #invalid = new Set<Rung>();
  #last: { at: Millis; conditions: string; offer: Offer } | undefined;
  /** Whether the latest rung has been in a mempool, and whether it has left since. */
  #seen = false;
  #vanished = false;
  /** Attempts under the current conditions, and refusals in a row. */
  #tries = 0;
  #refusals = 0;
  #announced = "";
  #wasOut = false;
  /** Whether the last refusal suggests that a block which we have yet to read has ended the race. */
  #seemsOver = false;
  #floor = 0;
  #rival: PendingSpend | undefined;
  /** The transaction that a source last answered about, and when. */
  #answered: Hash | undefined;
  #answeredAt: Millis = 0;
  /** Since when a new attempt has been waiting to be sent, and whether that delay was announced. */
  #queued: { since: Millis; announced: boolean } | undefined;
  /** Set while an attempt is out that cannot pay more: that attempt, and the height when it went. */
  #atCeiling: { attempt: Attempt; height: number; isPassedOver: boolean } | undefined;
  #withdrawal = new AbortController();

  constructor(parts: RaceParts, trigger: Hash, ladder: Rung[], loadRace: LoadRace) {
    this.#loadRace = loadRace;
    this.#parts = parts;
    this.trigger = trigger;
    this.#ladder = ladder;
  }

  /** Makes an attempt, if one is due. No block up to `reviewedHeight` has ended the race. */
  async run(
    { trigger_height, budget }: Pick<RaceTerms, "trigger_height" | "budget">,
    estimate: () => Promise<number | undefined>,
    reviewedHeight: number,
  ): Promise<void> {
    const conditions = `${this.#parts.follower().knownHeight} ${trigger_height} ${budget}`;
    // An attempt that still waits for its turn at a server is out of date by now.
    if (this.#last?.conditions !== conditions) this.withdraw();
    await this.#warnOfDelay();
    if (trigger_height !== null) await this.#warnIfPassedOver(reviewedHeight);
    if (this.#isDue(conditions)) await this.#attempt(conditions, await estimate());
  }

  /** Takes the last attempt out of the servers' queues, wherever it has not gone yet. */
  withdraw(): void {
    this.#withdrawal.abort("withdrawn");
  }

  async #warnOfDelay(): Promise<void> {
    const { store, clock } = this.#parts;
    const queued = this.#queued;
    if (!queued || queued.announced || steadyNow(clock) - queued.since < LONGEST_WAIT) return;
    await store.write(async (tx) => (await this.#loadRace(tx))?.warn(QUEUED));
    queued.announced = true;
  }

  async #warnIfPassedOver(height: number): Promise<void> {
    const out = this.#atCeiling;
    if (!out || out.isPassedOver || height <= out.height) return;
    await this.#parts.store.write(async (tx) =>
      (await this.#loadRace(tx))?.warn(outbid(out.attempt)),
    );
    out.isPassedOver = true;
  }

  #noteCeiling(attempt: Attempt, isOut: boolean): void {
    const { isAtCeiling, awaitsTrigger, rate } = attempt;
    if (!isAtCeiling || awaitsTrigger || rate > (this.#atCeiling?.attempt.rate ?? rate))
      this.#atCeiling = undefined;
    if (!isOut || !isAtCeiling || awaitsTrigger) return;
    const height = this.#parts.follower().knownHeight;
    this.#atCeiling ??= { attempt, height, isPassedOver: false };
  }

  /** `conditions` changes with anything that could change the outcome, such as a block. */
  #isDue(conditions: string): boolean {
    const last = this.#last;
    if (this.sending) return false;
    if (last?.conditions !== conditions) return true;
    const held = this.#inMempool(last.offer.child?.txid ?? last.offer.rung);
    this.#seen ||= this.#inMempool(last.offer.rung);
    const first = this.#refusals > 0 ? SECOND / 2 : 5 * SECOND;
    const length = held ? REPEAT : backoff(this.#tries, first, MINUTE);
    return remaining({ from: last.at, length }, this.#parts.clock.now()) === 0;
  }

  /** Stores the next attempt and starts to send it. */
  async #attempt(conditions: string, estimate: number | undefined): Promise<void> {
    const { store, clock, log, signal } = this.#parts;
    // What was asked before a block may be too much after it.
    if (this.#last?.conditions !== conditions) this.#floor /= RAISE ** 2;
    const prepared = await store.write((tx) => this.#prepare(tx, estimate));
    const attempt = prepared?.attempt;
    this.#tries = this.#last?.conditions === conditions ? this.#tries + 1 : 1;
    this.#last = attempt && { at: clock.now(), conditions, offer: attempt.offer };
    if (!prepared || !attempt) return;
    this.#seen = this.#inMempool(attempt.rung.txid);
    this.sending = this.#send(attempt, this.#enqueue(attempt, prepared.deadline))
      .catch(
        (error) =>
          signal.aborted || log.warn(`Cannot record an attempt at a rescue: ${reasonOf(error)}.`),
      )
      .then(() => {
        this.sending = undefined;
      });
    void this.#parts.scheduler?.track(this.sending);
  }

  /**
   * A new attempt goes first, by its deadline. Repeats, and attempts that are unlikely to be taken,
   * share the rest in turn.
   */
  #enqueue({ rung, signedChild }: Attempt, deadline: number): TimedUrgency {
    this.withdraw();
    this.#withdrawal = new AbortController();
    const withdrawn = this.#withdrawal.signal;
    const { txid } = signedChild ?? rung;
    // After a block, what was refused or evicted gets one urgent try.
    const lost = this.#refusals > 0 || this.#vanished;
    const repeats = txid === this.#answered && (this.#tries > 1 || !lost);
    const { height = 0, knownHeight } = this.#parts.follower();
    // During a catch-up, one that was accepted before has most likely been mined. Until its last
    // blocks, it must not hold up those that have never been sent, nor the blocks that would tell.
    const isClose = deadline >= knownHeight && deadline - knownHeight <= 2 * SHORTEST_RACE;
    const isDecided = height < knownHeight && (this.#seemsOver || (this.#wasOut && !isClose));
    if (repeats || isDecided || this.#refusals >= PATIENCE) {
      this.#queued = undefined;
      return { queue: "resend", deadline: this.#answeredAt, withdrawn };
    }
    this.#queued ??= { since: steadyNow(this.#parts.clock), announced: false };
    return { queue: "rescue", deadline, withdrawn };
  }

  #inMempool(txid: Hash): boolean {
    return this.#parts.follower().inMempoolAt([txid]) !== undefined;
  }

  /** `deadline` is the height from which a thief can spend. */
  async #prepare(
    tx: Tx,
    estimate: number | undefined,
  ): Promise<{ attempt: Attempt; deadline: number } | undefined> {
    const { key, follower } = this.#parts;
    const raceRecord = await this.#loadRace(tx);
    if (!raceRecord) return undefined;
    const { terms } = raceRecord;
    const seen = this.#ladder.findLast(({ txid }) => this.#inMempool(txid));
    this.#vanished ||= this.#seen && !seen;
    if (this.#invalid.size === this.#ladder.length) this.#invalid.clear();
    // Use the highest known block, since a thief does not wait for us to catch up.
    const height = follower().knownHeight;
    this.#wasOut ||= terms.accepted_txid !== null;
    const depth = depthAt(height, terms.trigger_height);
    const attempt = await makeOffer(tx, key, raceRecord, {
      ladder: this.#ladder.filter((rung) => !this.#invalid.has(rung)),
      progress: progressOf(terms.lock_blocks, terms.started_at_depth ?? 0, depth),
      rival: this.#rival,
      floor: this.#floor,
      seen,
      estimate,
      height,
    });
    return { attempt, deadline: (terms.trigger_height ?? height) + terms.lock_blocks };
  }

  async #send(attempt: Attempt, urgency: TimedUrgency): Promise<void> {
    const { store, broadcaster, clock } = this.#parts;
    const { rung, signedChild } = attempt;
    const { txid } = signedChild ?? rung;
    // A source that keeps accepting what never appears in a mempool must not outweigh the others.
    const wary = this.#tries > TRUST;
    let reception = await broadcaster.broadcast(rung, signedChild, { wary, urgency });
    const unanswered = reception !== "accepted" && reception.kind === "unreachable";
    if (unanswered && urgency.withdrawn.aborted) return;
    this.#queued = undefined;
    if (!unanswered) [this.#answered, this.#answeredAt] = [txid, steadyNow(clock)];
    // A source that was too slow to answer may have taken it all the same.
    if (this.#inMempool(txid)) reception = "accepted";
    const rejection = reception === "accepted" ? undefined : reception;
    this.#rival = rejection && (await this.#findRival(attempt, rejection, urgency));
    const covered =
      this.#rival && rateOf(rung, this.#rival) >= Math.max(attempt.rate, attempt.needed);
    const refusal = covered ? undefined : rejection;
    if (refusal) this.#learn(attempt, refusal);
    else [this.#floor, this.#refusals] = [0, 0];

    // What has just been mined is refused as known or as spent, a moment before we see its block.
    this.#seemsOver = refusal?.kind === "known" || refusal?.kind === "missing";
    const maybeMined = this.#wasOut && this.#seemsOver;
    const lasting = this.#refusals >= PATIENCE;
    const news = refusal && (lasting || !maybeMined) ? `${txid} ${refusal.kind}` : this.#announced;
    this.#noteCeiling(attempt, !rejection);
    const outcome: Outcome = {
      ...attempt,
      taken: !rejection ? "all" : this.#inMempool(rung.txid) ? "rung" : "nothing",
      refusal,
      lasting,
      isNews: news !== this.#announced,
      evicted: this.#vanished && (!rejection || rejection.kind === "cheap"),
      isPassedOver: this.#atCeiling?.isPassedOver ?? false,
      atTop: this.#ladder.every((other) => other.fee <= rung.fee || this.#invalid.has(other)),
    };
    await store.write(async (tx) => {
      const raceRecord = await this.#loadRace(tx);
      if (raceRecord) await recordOutcome(tx, raceRecord, outcome);
    });
    this.#announced = news;
    this.#wasOut ||= outcome.taken !== "nothing";
    this.#vanished &&= !outcome.evicted;
  }

  async #findRival(
    { rung, signedChild }: Attempt,
    { ofChild }: Rejection,
    urgency: TimedUrgency,
  ): Promise<PendingSpend | undefined> {
    if (!ofChild || !rung.anchor) return undefined;
    const anchor = outpoint(rung.txid, rung.anchor.vout);
    const rival = await this.#parts.broadcaster.pendingSpend(anchor, urgency);
    return rival?.txid === signedChild?.txid ? undefined : rival;
  }

  #learn({ rung, rate }: Attempt, { kind, ofChild }: Rejection): void {
    this.#refusals++;
    const tooDear = kind === "missing" && rateOf(rung) >= FEE_GUARD;
    if ((kind === "invalid" || tooDear) && !ofChild) this.#invalid.add(rung);
    // A rival's price is known, and is tried once before any guess.
    const guess = !this.#rival || this.#refusals > 1;
    if (guess && kind === "cheap") this.#floor = Math.max(this.#floor, rate * RAISE);
  }
}

/**
 * With a rate-limited source, an estimate every minute would use up a quarter of the rescues'
 * requests.
 */
const ESTIMATE_LASTS: Record<"usual" | "limited", Millis> = { usual: MINUTE, limited: 10 * MINUTE };

/** Returns a cached fee estimate, which asks the sources again at each block and when it is old. */
export function estimator({
  broadcaster,
  clock,
  follower,
}: RaceParts): () => Promise<number | undefined> {
  let known: { rate: number | undefined; from: Millis; height: number } | undefined;
  return async () => {
    const height = follower().knownHeight;
    const length = ESTIMATE_LASTS[broadcaster.isLimited ? "limited" : "usual"];
    const lasts = (length: Millis): boolean =>
      known !== undefined && remaining({ ...known, length }, clock.now()) > 0;
    // Blocks may come far faster than a limited source can be asked.
    const isSpared = broadcaster.isLimited && lasts(ESTIMATE_LASTS.usual);
    if (!known || (!isSpared && (known.height !== height || !lasts(length)))) {
      known = { rate: await broadcaster.estimate("rescue"), from: clock.now(), height };
    }
    return known.rate ?? broadcaster.leastRate;
  };
}
