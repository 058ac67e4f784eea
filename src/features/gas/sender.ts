// Prices, signs, stores and sends one station's transactions, in that order.

import { keccak256, parseTransaction } from "viem";
import { signTransaction } from "viem/accounts";
import { announce, belfryActor } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import {
  type Call,
  gasFor,
  marketOf,
  type Price,
  sendRaw,
  TRANSFER_GAS,
} from "../../core/chain/evm-sending.ts";
import type { BlockId } from "../../core/chain/sources/source.ts";
import { confirmationIn } from "../../core/chain/tracker/status.ts";
import { type Db, type Tx, writeUnderLock } from "../../core/store/store.ts";
import { larger } from "../../lib/amounts.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import { type GuardedGasParts, objectionOf } from "./guard.ts";
import {
  type Attempt,
  costOf,
  type Job,
  type JobRequest,
  jobsInBudget,
  jobsOf,
  NOT_ACCEPTED_YET,
  openJobs,
  queue,
  updateJob,
} from "./jobs.ts";
import { type Funds, type Hindrance, hindranceOf, priceFor } from "./rules.ts";
import { inEth, limitsOf, type Station } from "./stations.ts";

/** Limits the gas that a contract can burn when it receives a top-up. */
const MAX_TOP_UP_GAS = 100_000n;
/** No Safe executes a transaction for less. */
const LEAST_EXECUTION_GAS = 50_000n;

/** A station's balance and nonce as of the last scanned block. */
export interface StationSnapshot {
  station: Station;
  tip: BlockId;
  balance: bigint;
  nonce: number;
}

interface Quote extends Price, Call {
  gas: bigint;
  cost: bigint;
}

/** Why a job cannot be sent now. `isHeld` means that no better price or higher limit would help. */
interface Obstacle {
  reason: string;
  isHeld?: boolean;
}

type JobToPrice = JobRequest & Partial<Pick<Job, "id" | "nonce" | "cost">>;

const NAMES: Record<Job["purpose"], string> = {
  deployment: "A Safe's deployment",
  execution: "A Safe's transaction",
  top_up: "A top-up",
  withdrawal: "A withdrawal",
};

export function describeJob({ purpose, recipient, value = "0" }: JobToPrice): string {
  return `${NAMES[purpose]}${value === "0" ? "" : ` of ${inEth(value)} to ${recipient}`}`;
}

/** Whether an attempt only uses up its nonce, by paying the station itself nothing. */
export function isFiller({ raw }: Attempt, { address }: Station): boolean {
  const { to, value, data } = parseTransaction(raw);
  return to?.toLowerCase() === address && !value && !data;
}

function priceOf({ raw }: Attempt): Price & { gas: bigint } {
  const { maxFeePerGas = 0n, maxPriorityFeePerGas = 0n, gas = 0n } = parseTransaction(raw);
  return { maxFeePerGas, maxPriorityFeePerGas, gas };
}

export class GasSender {
  /** The first hindrance that this sender ran into. */
  hindrance: Hindrance | undefined;
  readonly #parts: GuardedGasParts;
  readonly #evmClient: EvmClient;
  readonly #snapshot: StationSnapshot;

  constructor(parts: GuardedGasParts, evmClient: EvmClient, snapshot: StationSnapshot) {
    this.#parts = parts;
    this.#evmClient = evmClient;
    this.#snapshot = snapshot;
  }

  #hindered(work: JobToPrice, hindrance: Hindrance): Obstacle {
    this.hindrance ??= {
      ...hindrance,
      message: `${describeJob(work)} has to wait. ${hindrance.message}`,
    };
    return { reason: hindrance.message };
  }

  whyHeld(db: Db, work: JobToPrice): Promise<string | undefined> {
    const { station } = this.#snapshot;
    return objectionOf(this.#parts.gasGuards, (guard) => guard.whyHeld(db, station, work));
  }

  #release(work: JobToPrice): Promise<string | undefined> {
    const { store, gasGuards } = this.#parts;
    return objectionOf(gasGuards, (guard) => guard.release(store, this.#snapshot.station, work));
  }

  async #fundsFor(work: JobToPrice, isSent: boolean): Promise<Funds> {
    const { store, clock } = this.#parts;
    const { station, balance } = this.#snapshot;
    // Later nonces cannot be mined before this one, so the funds reserved for them must not block
    // it.
    const isAhead = ({ id, nonce }: Job): boolean =>
      id !== work.id && (nonce ?? 0) < (work.nonce ?? Number.POSITIVE_INFINITY);
    const others = (jobs: Job[]): bigint => costOf(jobs.filter(isAhead));
    return {
      free: balance - others(await openJobs(store.db, station)),
      spent: others(await jobsInBudget(store.db, station, clock.now())),
      isSent,
    };
  }

  /** Prices a transaction, or returns the reason why it cannot be sent now. */
  async #quote(work: JobToPrice, last?: Price & { gas?: bigint }): Promise<Quote | Obstacle> {
    const { station } = this.#snapshot;
    const held = await this.whyHeld(this.#parts.store.db, work);
    if (held) return { reason: held, isHeld: true };
    const limits = limitsOf(station);
    const price = priceFor(await marketOf(this.#evmClient), limits, last);
    if ("kind" in price) return this.#hindered(work, price);
    const funds = await this.#fundsFor(work, last !== undefined);
    const call = { to: work.recipient, value: BigInt(work.value ?? 0), data: work.data };
    // An estimate shows the source a Safe's signatures, with which anyone could execute the call. So
    // none is asked for while the station plainly cannot pay.
    const leastGas = work.purpose === "execution" ? LEAST_EXECUTION_GAS : 0n;
    const least = call.value + leastGas * price.maxFeePerGas;
    const unaffordable = hindranceOf(work.purpose, least, funds, limits);
    if (unaffordable) return this.#hindered(work, unaffordable);
    const stopped = await this.#release(work);
    if (stopped) return { reason: stopped, isHeld: true };

    const estimate = await gasFor(this.#evmClient, station.address, call);
    // A sent job must use up its nonce even if it would now revert, or it blocks all later jobs.
    const gas = typeof estimate === "bigint" ? estimate : last?.gas;
    if (gas === undefined)
      return { reason: `It would fail: ${estimate}`, isHeld: last !== undefined };
    if (work.purpose === "top_up" && !last && gas > MAX_TOP_UP_GAS)
      return { reason: "Its recipient burns too much gas." };
    // An earlier attempt may still be the one that is mined, so the most that it can cost never falls.
    const cost = larger(call.value + gas * price.maxFeePerGas, BigInt(work.cost ?? 0));
    const hindrance = hindranceOf(work.purpose, cost, funds, limits);
    return hindrance ? this.#hindered(work, hindrance) : { ...call, ...price, gas, cost };
  }

  async #sign(
    tx: Tx,
    job: Job,
    nonce: number,
    { cost, ...quote }: Quote,
    chainId: number,
  ): Promise<{ job: Job; raw: Hex }> {
    const { secret, clock } = this.#parts;
    const { station, tip } = this.#snapshot;
    const privateKey = secret.unseal("gas_stations.key_sealed", station) as Hex;
    const raw = await signTransaction({
      privateKey,
      transaction: { type: "eip1559", chainId, nonce, ...quote },
    });
    const [hash, now] = [keccak256(raw), clock.now()];
    await tx.db
      .insertInto("gas_attempts")
      .values({ job_id: job.id, hash, raw, height: tip.height, at: now })
      .execute();
    const signed = await updateJob(tx, job.id, {
      state: "sent",
      nonce,
      hash,
      cost: String(cost),
      charged_at: now,
      error: job.error ?? NOT_ACCEPTED_YET,
    });
    return { job: signed, raw };
  }

  async #storeError(job: Job, error: string | null): Promise<void> {
    if (error !== job.error)
      await this.#parts.store.write((tx) => updateJob(tx, job.id, { error }));
  }

  /** Returns whether the job is held. */
  async #storeObstacle(job: Job, { reason, isHeld = false }: Obstacle): Promise<boolean> {
    // A Safe's transaction leaves this to its spend.
    const isOut = isHeld && job.state === "sent" && job.purpose !== "execution";
    const caveat = " It was offered to a server before that, so it can still be mined.";
    await this.#storeError(job, isOut ? reason + caveat : reason);
    return isHeld;
  }

  /**
   * Signs and stores under the lock, and then sends. `claim` returns undefined if the job has
   * changed.
   */
  async #signAndSend(
    work: JobToPrice,
    quote: Quote,
    claim: (tx: Tx) => Promise<Job | undefined>,
  ): Promise<void> {
    const { station, tip, nonce: next } = this.#snapshot;
    const chainId = await this.#evmClient.chainId();
    const issued = await writeUnderLock(this.#parts.store, async (tx) => {
      // New blocks are fine, but the block at which we read the balances must still be on the best
      // chain.
      if (!(await confirmationIn(tx.db, station.network, tip))) return undefined;
      if (await this.whyHeld(tx.db, work)) return undefined;
      const job = await claim(tx);
      if (!job) return undefined;
      const used = jobsOf(tx.db, station)
        .where("nonce", "is not", null)
        .orderBy("nonce", "desc")
        .limit(1);
      const nonce = job.nonce ?? Math.max(next, ((await used.executeTakeFirst())?.nonce ?? -1) + 1);
      const signed = await this.#sign(tx, job, nonce, quote, chainId);
      const txHash = signed.job.hash;
      await announce(tx, this.#parts, belfryActor(station.workspace_id), {
        type: "gas.sent",
        network: station.network,
        title: `${describeJob(job)} was sent${job.nonce === null ? "" : " again, at a higher price"}`,
        body: `Transaction: ${txHash}`,
        data: { stationId: station.id, jobId: job.id, purpose: job.purpose, nonce, txHash },
      });
      return signed;
    });
    if (issued) await this.#broadcast(issued.job, issued.raw);
  }

  #unchanged(job: Job): (tx: Tx) => Promise<Job | undefined> {
    const { id, state, data } = job;
    return ({ db }) =>
      jobsOf(db, this.#snapshot.station)
        .where((eb) => eb.and({ id, state, data }))
        .executeTakeFirst();
  }

  async send(job: Job): Promise<void> {
    const quote = await this.#quote(job);
    if ("reason" in quote) await this.#storeObstacle(job, quote);
    else await this.#signAndSend(job, quote, this.#unchanged(job));
  }

  /** A top-up is sent now or not at all, because it might no longer be needed later. */
  async topUp(recipient: Hex, value: bigint): Promise<void> {
    const work = {
      purpose: "top_up",
      subject: `top-up ${recipient}`,
      recipient,
      value: String(value),
      data: "0x",
    } as const;
    const quote = await this.#quote(work);
    if ("reason" in quote) return;
    await this.#signAndSend(work, quote, (tx) =>
      queue(tx, this.#snapshot.station, work, this.#parts.clock.now()),
    );
  }

  /**
   * Replaces the last attempt at a higher price. If the limits forbid that, resends it unchanged.
   * Returns whether the job is held.
   */
  async reprice(job: Job, last: Attempt): Promise<boolean> {
    const { gas, ...price } = priceOf(last);
    // A filler's gas limit is too low for the job's own call.
    const wasFilled = isFiller(last, this.#snapshot.station);
    const quote = await this.#quote(job, wasFilled ? price : { ...price, gas });
    if (!("reason" in quote)) {
      await this.#signAndSend(job, quote, this.#unchanged(job));
      return false;
    }
    if (!(await this.#releaseAttempt(job, last))) await sendRaw(this.#evmClient, last.raw);
    return this.#storeObstacle(job, quote);
  }

  /** An attempt may carry another call than its job does now, such as one that is being cancelled. */
  async #releaseAttempt(job: Job, attempt: Attempt): Promise<string | undefined> {
    if (isFiller(attempt, this.#snapshot.station)) return undefined;
    return this.#release({ ...job, data: parseTransaction(attempt.raw).data ?? "0x" });
  }

  /** Returns whether a guard holds the last attempt back. */
  async resend(job: Job, last: Attempt): Promise<boolean> {
    const stopped = await this.#releaseAttempt(job, last);
    if (stopped) return this.#storeObstacle(job, { reason: stopped, isHeld: true });
    // A job keeps its error while a filler stands in for it.
    if (isFiller(last, this.#snapshot.station)) await sendRaw(this.#evmClient, last.raw);
    else await this.#broadcast(job, last.raw);
    return false;
  }

  /** Replaces a held job's transaction by one that does nothing, so that later nonces can be mined. */
  async fillNonce(job: Job, last: Attempt): Promise<void> {
    const { station } = this.#snapshot;
    const limits = limitsOf(station);
    const price = priceFor(await marketOf(this.#evmClient), limits, priceOf(last));
    if ("kind" in price) return void this.#hindered(job, price);
    const fee = TRANSFER_GAS * price.maxFeePerGas;
    const hindrance = hindranceOf(job.purpose, fee, await this.#fundsFor(job, true), limits);
    if (hindrance) return void this.#hindered(job, hindrance);
    const call = { to: station.address, value: 0n, data: "0x" } as const;
    const quote = { ...call, ...price, gas: TRANSFER_GAS, cost: larger(fee, BigInt(job.cost)) };
    const chainId = await this.#evmClient.chainId();
    const issued = await writeUnderLock(this.#parts.store, async (tx) => {
      const held = await this.#unchanged(job)(tx);
      return held && this.#sign(tx, held, held.nonce as number, quote, chainId);
    });
    if (issued) await sendRaw(this.#evmClient, issued.raw);
  }

  async #broadcast(job: Job, raw: Hex): Promise<void> {
    const refusal = await sendRaw(this.#evmClient, raw);
    // "Nonce too low" is no error: it means that the nonce was used in a block not yet scanned.
    await this.#storeError(job, refusal && !/nonce too low/i.test(refusal) ? refusal : null);
  }
}
