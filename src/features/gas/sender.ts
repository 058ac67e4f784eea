// Prices, signs, stores and sends one station's transactions, in that order.

import { keccak256, parseTransaction } from "viem";
import { signTransaction } from "viem/accounts";
import { announce, belfryActor } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import { type Call, gasFor, marketOf, type Price, sendRaw } from "../../core/chain/evm-sending.ts";
import type { BlockId } from "../../core/chain/sources/source.ts";
import { confirmationIn } from "../../core/chain/tracker/status.ts";
import { type Tx, writeUnderLock } from "../../core/store/store.ts";
import { larger } from "../../lib/amounts.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import {
  type Attempt,
  costOf,
  type Job,
  type JobRequest,
  jobsInBudget,
  jobsOf,
  openJobs,
  queue,
  updateJob,
} from "./jobs.ts";
import { type Hindrance, hindranceOf, priceFor } from "./rules.ts";
import { type GasParts, inEth, limitsOf, type Station } from "./stations.ts";

/** Limits the gas that a contract can burn when it receives a top-up. */
const MAX_TOP_UP_GAS = 100_000n;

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

export class GasSender {
  /** The first hindrance that this sender ran into. */
  hindrance: Hindrance | undefined;
  readonly #parts: GasParts;
  readonly #evmClient: EvmClient;
  readonly #snapshot: StationSnapshot;

  constructor(parts: GasParts, evmClient: EvmClient, snapshot: StationSnapshot) {
    this.#parts = parts;
    this.#evmClient = evmClient;
    this.#snapshot = snapshot;
  }

  #hindered(work: JobToPrice, hindrance: Hindrance): string {
    this.hindrance ??= {
      ...hindrance,
      message: `${describeJob(work)} has to wait. ${hindrance.message}`,
    };
    return hindrance.message;
  }

  /** Prices a transaction, or returns the reason why it cannot be sent now. */
  async #quote(work: JobToPrice, last?: Price & { gas: bigint }): Promise<Quote | string> {
    const { store, clock } = this.#parts;
    const { station, balance } = this.#snapshot;
    const limits = limitsOf(station);
    const price = priceFor(await marketOf(this.#evmClient), limits, last);
    if ("kind" in price) return this.#hindered(work, price);
    // Later nonces cannot be mined before this one, so the funds reserved for them must not block
    // it.
    const isAhead = ({ id, nonce }: Job): boolean =>
      id !== work.id && (nonce ?? 0) < (work.nonce ?? Number.POSITIVE_INFINITY);
    const others = (jobs: Job[]): bigint => costOf(jobs.filter(isAhead));
    const funds = {
      free: balance - others(await openJobs(store.db, station)),
      spent: others(await jobsInBudget(store.db, station, clock.now())),
      isSent: last !== undefined,
    };
    const call = { to: work.recipient, value: BigInt(work.value ?? 0), data: work.data };
    const unaffordable = hindranceOf(work.purpose, call.value, funds, limits);
    if (unaffordable) return this.#hindered(work, unaffordable);

    const estimate = await gasFor(this.#evmClient, station.address, call);
    // A sent job must use up its nonce even if it would now revert, or it blocks all later jobs.
    const gas = typeof estimate === "bigint" ? estimate : last?.gas;
    if (gas === undefined) return `It would fail: ${estimate}`;
    if (work.purpose === "top_up" && !last && gas > MAX_TOP_UP_GAS)
      return "Its recipient burns too much gas.";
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
  ): Promise<Hex> {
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
    await updateJob(tx, job.id, {
      state: "sent",
      nonce,
      hash,
      cost: String(cost),
      charged_at: now,
      error: null,
    });
    await announce(tx, this.#parts, belfryActor(station.workspace_id), {
      type: "gas.sent",
      network: station.network,
      title: `${describeJob(job)} was sent${job.nonce === null ? "" : " again, at a higher price"}`,
      body: `Transaction: ${hash}`,
      data: { stationId: station.id, jobId: job.id, purpose: job.purpose, nonce, txHash: hash },
    });
    return raw;
  }

  async #storeError(job: Job, error: string | null): Promise<void> {
    if (error !== job.error)
      await this.#parts.store.write((tx) => updateJob(tx, job.id, { error }));
  }

  /**
   * Signs and stores under the lock, and then sends. `claim` returns undefined if the job has
   * changed.
   */
  async #signAndSend(quote: Quote, claim: (tx: Tx) => Promise<Job | undefined>): Promise<void> {
    const { station, tip, nonce: next } = this.#snapshot;
    const chainId = await this.#evmClient.chainId();
    const issued = await writeUnderLock(this.#parts.store, async (tx) => {
      // New blocks are fine, but the block at which we read the balances must still be on the best
      // chain.
      if (!(await confirmationIn(tx.db, station.network, tip))) return undefined;
      const job = await claim(tx);
      if (!job) return undefined;
      const used = jobsOf(tx.db, station)
        .where("nonce", "is not", null)
        .orderBy("nonce", "desc")
        .limit(1);
      const nonce = job.nonce ?? Math.max(next, ((await used.executeTakeFirst())?.nonce ?? -1) + 1);
      return { job, raw: await this.#sign(tx, job, nonce, quote, chainId) };
    });
    if (issued) await this.resend({ ...issued.job, error: null }, issued);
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
    return typeof quote === "string"
      ? this.#storeError(job, quote)
      : this.#signAndSend(quote, this.#unchanged(job));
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
    if (typeof quote === "string") return;
    await this.#signAndSend(quote, (tx) =>
      queue(tx, this.#snapshot.station, work, this.#parts.clock.now()),
    );
  }

  /** Replaces the last attempt at a higher price. If the limits forbid that, resends it unchanged. */
  async reprice(job: Job, last: Attempt): Promise<void> {
    const { maxFeePerGas = 0n, maxPriorityFeePerGas = 0n, gas = 0n } = parseTransaction(last.raw);
    const quote = await this.#quote(job, { maxFeePerGas, maxPriorityFeePerGas, gas });
    if (typeof quote !== "string") return this.#signAndSend(quote, this.#unchanged(job));
    await sendRaw(this.#evmClient, last.raw);
    await this.#storeError(job, quote);
  }

  async resend(job: Job, { raw }: Pick<Attempt, "raw">): Promise<void> {
    const refusal = await sendRaw(this.#evmClient, raw);
    // "Nonce too low" is no error: it means that the nonce was used in a block not yet scanned.
    await this.#storeError(job, refusal && !/nonce too low/i.test(refusal) ? refusal : null);
  }
}
