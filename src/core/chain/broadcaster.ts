import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Outpoint } from "../../lib/bitcoin/transaction.ts";
import { type Clock, type Millis, SECOND, waitAtMost } from "../../lib/clock.ts";
import { reasonOf, Unanswered } from "../../lib/errors.ts";
import type { Urgency } from "../net/scheduler.ts";
import { type BroadcastResult, packageReception, REJECTIONS, receptionOf } from "./reception.ts";
import type { PendingSpend, Source } from "./sources/source.ts";

/**
 * How long to wait for the other sources once one has answered. Their requests are not cancelled.
 */
const WAIT_FOR_OTHERS: Millis = 5 * SECOND;

export interface Signed {
  txid: Hash;
  raw: Buffer;
}

/** Broadcasts transactions through every source of a network, and asks them for fee estimates. */
export class Broadcaster {
  readonly #sources: Source[];
  readonly #clock: Clock;

  constructor(sources: Source[], clock: Clock) {
    this.#sources = sources;
    this.#clock = clock;
  }

  /** Whether requests have to wait for each other at every source. */
  get isLimited(): boolean {
    return this.#sources.every(({ isLimited }) => isLimited);
  }

  /**
   * Returns "accepted" if any source took both transactions, or else the most informative
   * rejection. With `wary`, a rejection by one source outranks acceptance by another.
   */
  async broadcast(
    parent: Signed,
    child?: Signed,
    { wary = false, urgency }: { wary?: boolean; urgency?: Urgency } = {},
  ): Promise<BroadcastResult> {
    const { answers, failure } = await this.#askAll(async (source): Promise<BroadcastResult> => {
      const reception = await deliver(source, parent, child, urgency);
      if (reception === "accepted") return reception;
      return { ...reception, reason: `${source.name} says: ${reception.reason}` };
    });
    const rank = (one: BroadcastResult): number =>
      one === "accepted" ? (wary ? REJECTIONS.length : -1) : REJECTIONS.indexOf(one.kind);
    return answers.sort((a, b) => rank(a) - rank(b))[0] ?? { kind: "unreachable", reason: failure };
  }

  /**
   * The lower median of the sources' estimates, in sat/vB. One that is too low is made up for by
   * bumping, while a fee that was too high is gone.
   */
  async estimate(urgency?: Urgency, blocks?: number): Promise<number | undefined> {
    const { answers } = await this.#askAll((source) => source.feeRate(urgency, blocks));
    const rates = answers.filter((rate) => rate !== undefined).sort((a, b) => a - b);
    return rates[Math.floor((rates.length - 1) / 2)];
  }

  /** The lowest fee rate that some source says is being relayed, in sat/vB. */
  get leastRate(): number | undefined {
    return this.#sources.map((source) => source.leastRate?.()).find(Boolean);
  }

  /** The spend of an output with the highest fee in any source's mempool. */
  async pendingSpend(output: Outpoint, urgency?: Urgency): Promise<PendingSpend | undefined> {
    const { answers } = await this.#askAll((source) => source.pendingSpend(output, urgency));
    return answers.filter((spend) => spend !== undefined).sort((a, b) => Number(b.fee - a.fee))[0];
  }

  /** The first answer of any source. Undefined only if every source answered that it has none. */
  async fetch<T>(ask: (source: Source) => Promise<T | undefined>): Promise<T | undefined> {
    let failure: string | undefined;
    for (const source of this.#sources) {
      try {
        const answer = await ask(source);
        if (answer !== undefined) return answer;
      } catch (error) {
        failure = `${source.name} cannot be asked: ${reasonOf(error)}.`;
      }
    }
    if (failure) throw new Unanswered(failure);
    return undefined;
  }

  /** Whether any source knows of no confirmed spend of an output. */
  async mayBeUnspent(output: Outpoint): Promise<boolean> {
    const keys = { txids: [], outpoints: [output] };
    const { answers, failure } = await this.#askAll((source) => source.lookBack(keys));
    if (answers.length === 0) throw new Error(failure);
    return answers.some((found) => typeof found !== "string" && found.every(({ block }) => !block));
  }

  async #askAll<T>(
    ask: (source: Source) => Promise<T>,
  ): Promise<{ answers: T[]; failure: string }> {
    const answers: T[] = [];
    let failure = "";
    const calls = this.#sources.map(async (source) => {
      try {
        answers.push(await ask(source));
      } catch (error) {
        failure = `${source.name} cannot be asked: ${reasonOf(error)}`;
        throw error;
      }
    });
    await Promise.allSettled([Promise.any(calls)]);
    await waitAtMost(this.#clock, WAIT_FOR_OTHERS, Promise.allSettled(calls));
    return { answers: [...answers], failure };
  }
}

async function deliver(
  source: Source,
  parent: Signed,
  child: Signed | undefined,
  urgency: Urgency | undefined,
): Promise<BroadcastResult> {
  if (!child) return receptionOf(await source.send(parent.raw, urgency));
  const report = await source.sendPackage([parent.raw, child.raw], urgency);
  if (report) return packageReception(report, parent.txid, child.txid);
  const first = receptionOf(await source.send(parent.raw, urgency));
  if (first !== "accepted")
    return first.kind === "cheap" ? { ...first, kind: "unpackaged" } : first;
  const second = receptionOf(await source.send(child.raw, urgency));
  return second === "accepted" ? second : { ...second, ofChild: true };
}
