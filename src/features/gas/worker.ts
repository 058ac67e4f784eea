// Runs a chain's gas stations on its leader: sends jobs, follows them, and tops wallets up.

import { announce, belfryActor } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import { at, type Mined } from "../../core/chain/evm-sending.ts";
import type { BlockId } from "../../core/chain/sources/source.ts";
import { ReceiptTracker } from "../../core/chain/tracker/evm.ts";
import { confirmationIn, tipOf } from "../../core/chain/tracker/status.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Context, writeUnderLock } from "../../core/store/store.ts";
import { forEachIsolated } from "../../lib/batches.ts";
import { MINUTE, type Millis, remaining, SECOND } from "../../lib/clock.ts";
import { count, quantity } from "../../lib/evm/blocks.ts";
import type { GuardedGasParts } from "./guard.ts";
import { type Attempt, attemptsOf, type Job, openJobs, updateJob } from "./jobs.ts";
import type { Hindrance } from "./rules.ts";
import { describeJob, GasSender, isFiller, type StationSnapshot } from "./sender.ts";
import { inEth, limitsOf, type Station } from "./stations.ts";

/** A transaction is stuck once both this much time and this many blocks have passed. */
const STUCK = { time: MINUTE / 2, blocks: 2 };
/** How often a station with nothing new checks its own balance and those of its top-up targets. */
const IDLE_PERIOD: Millis = 15 * SECOND;
/** How long a failing withdrawal is tried. */
const GIVE_UP_AFTER: Millis = 10 * MINUTE;

type Parts = GuardedGasParts & Context;

class GasStationWorker {
  readonly #parts: Parts;
  readonly #evmClient: EvmClient;
  readonly #lastChecked = new Map<number, { at: Millis; fingerprint: string }>();
  readonly #tracker: ReceiptTracker;

  constructor(parts: Parts, evmClient: EvmClient) {
    this.#parts = parts;
    this.#evmClient = evmClient;
    this.#tracker = new ReceiptTracker(evmClient, parts.clock);
  }

  async check(station: Station, tip: BlockId): Promise<void> {
    const { store, clock } = this.#parts;
    const jobs = await openJobs(store.db, station);
    const fingerprint = JSON.stringify([
      station.settings,
      jobs.length > 0 && tip.hash,
      jobs.map(({ id, hash }) => [id, hash]),
    ]);
    const last = this.#lastChecked.get(station.id);
    if (
      last?.fingerprint === fingerprint &&
      remaining({ from: last.at, length: IDLE_PERIOD }, clock.now()) > 0
    )
      return;

    const balance = await this.#evmClient.call(
      quantity,
      "eth_getBalance",
      station.address,
      at(tip),
    );
    const nonce = await this.#evmClient.call(
      count,
      "eth_getTransactionCount",
      station.address,
      at(tip),
    );
    const snapshot = { station, tip, balance, nonce };
    const sender = new GasSender(this.#parts, this.#evmClient, snapshot);
    const out = jobs
      .filter(({ state }) => state === "sent")
      .sort((a, b) => (a.nonce ?? 0) - (b.nonce ?? 0));
    await forEachIsolated([...out, ...jobs.filter(({ state }) => state === "queued")], (job) =>
      job.state === "sent"
        ? this.#follow(job, snapshot, sender)
        : this.#start(job, station, sender),
    );
    await this.#topUpTargets(snapshot, sender);
    await this.#warn(snapshot, sender.hindrance);
    this.#lastChecked.set(station.id, { at: clock.now(), fingerprint });
  }

  /**
   * Sends a queued job. A withdrawal that keeps failing is dropped, or it would block other
   * withdrawals and then take the next refill.
   */
  async #start(job: Job, station: Station, sender: GasSender): Promise<void> {
    const stale = job.error !== null && this.#parts.clock.now() - job.created_at >= GIVE_UP_AFTER;
    if (job.purpose !== "withdrawal" || !stale) return sender.send(job);
    await writeUnderLock(this.#parts.store, async (tx) => {
      await updateJob(tx, job.id, { state: "dropped" });
      await announce(tx, this.#parts, belfryActor(station.workspace_id), {
        type: "gas.hindered",
        network: station.network,
        title: `${describeJob(job)} was given up`,
        body: `${job.error} Nothing was sent.`,
        data: { stationId: station.id, jobId: job.id, state: "dropped" },
      });
    });
  }

  async #follow(job: Job, snapshot: StationSnapshot, sender: GasSender): Promise<void> {
    const attempts = await attemptsOf(this.#parts.store.db, job);
    if ((job.nonce as number) < snapshot.nonce) return this.#settle(job, snapshot, attempts);
    const last = attempts.at(-1) as Attempt;
    const [isOld, isNext] = [
      this.#parts.clock.now() - last.at >= STUCK.time,
      job.nonce === snapshot.nonce,
    ];
    const waited = isOld && snapshot.tip.height - last.height >= STUCK.blocks;
    // A null hash means that `ensureJob` replaced the call. Only the lowest nonce can be stuck for
    // its price: the others are waiting for it.
    const stuck = job.hash === null || (waited && isNext);
    const isHeld = await (stuck ? sender.reprice(job, last) : sender.resend(job, last));
    if (isHeld && isOld && isNext && (await this.#blocksOthers(job, snapshot.station, sender)))
      await sender.fillNonce(job, last);
  }

  /** Whether a job that may go, such as a frozen Safe's cancellation, waits behind this one. */
  async #blocksOthers({ id }: Job, station: Station, sender: GasSender): Promise<boolean> {
    const { db } = this.#parts.store;
    for (const other of await openJobs(db, station))
      if (other.id !== id && !(await sender.whyHeld(db, other))) return true;
    return false;
  }

  /** Records the outcome of a job whose nonce has been used. It is never resent under another nonce. */
  async #settle(job: Job, { station, tip }: StationSnapshot, attempts: Attempt[]): Promise<void> {
    const versions = attempts.map(({ hash }) => hash);
    const status = await this.#tracker.statusOf(versions, tip);
    if (status.state === "unknown") return;
    const receipt = status.state === "confirmed" ? status.receipt : undefined;
    const mined = attempts.find(({ hash }) => hash === receipt?.transactionHash);
    await writeUnderLock(this.#parts.store, async (tx) => {
      if (!(await confirmationIn(tx.db, station.network, status.block))) return;
      const done = await updateJob(tx, job.id, {
        ...outcomeOf(job, receipt, mined !== undefined && isFiller(mined, station)),
        height: status.block.height,
        charged_at: this.#parts.clock.now(),
      });
      await announce(tx, this.#parts, belfryActor(station.workspace_id), {
        type: done.state === "lost" || done.state === "dropped" ? "gas.hindered" : "gas.mined",
        network: station.network,
        title: `${describeJob(job)} ${done.state === "reverted" ? "reverted" : `was ${done.state}`}`,
        body: done.error ?? `Transaction: ${done.hash}`,
        data: {
          stationId: station.id,
          jobId: job.id,
          state: done.state,
          txHash: done.hash,
          cost: done.cost,
        },
      });
      tx.announce("spends");
    });
  }

  async #topUpTargets({ station, tip }: StationSnapshot, sender: GasSender): Promise<void> {
    const { db } = this.#parts.store;
    const { threshold, cap } = limitsOf(station);
    const targets = await db
      .selectFrom("gas_targets")
      .select("address")
      .where("station_id", "=", station.id)
      .execute();
    // A top-up that is pending, or was mined after `tip`, does not show in the balance at `tip`.
    const coming = await db
      .selectFrom("gas_jobs")
      .select("recipient")
      .where((eb) => eb.and({ station_id: station.id, purpose: "top_up" }))
      .where((eb) =>
        eb("state", "=", "sent").or(eb("state", "=", "mined").and("height", ">", tip.height)),
      )
      .execute();
    const due = targets.filter(
      ({ address }) => !coming.some(({ recipient }) => recipient === address),
    );
    await forEachIsolated(due, async ({ address }) => {
      const balance = await this.#evmClient.call(quantity, "eth_getBalance", address, at(tip));
      if (balance < threshold) await sender.topUp(address, cap - balance);
    });
  }

  async #warn(
    { station, balance }: StationSnapshot,
    hindrance: Hindrance | undefined,
  ): Promise<void> {
    const { id, network, address, workspace_id } = station;
    const state = {
      low: balance < limitsOf(station).lowBalance ? 1 : 0,
      hindrance: hindrance?.kind ?? null,
    } as const;
    if (state.low === station.low && state.hindrance === station.hindrance) return;
    await writeUnderLock(this.#parts.store, async (tx) => {
      await tx.db.updateTable("gas_stations").set(state).where("id", "=", id).execute();
      const advice = `The station has ${inEth(balance)}, at ${address} on ${network}.`;
      const tell = (type: "gas.low" | "gas.hindered", title: string, body: string): Promise<void> =>
        announce(tx, this.#parts, belfryActor(workspace_id), {
          type,
          network,
          title,
          body,
          data: { stationId: id, address, balance: String(balance), hindrance: state.hindrance },
          subjectId: id,
        });
      if (state.low > station.low)
        await tell("gas.low", `The gas station on ${network} is low`, `${advice} Refill it.`);
      if (hindrance && hindrance.kind !== station.hindrance) {
        await tell(
          "gas.hindered",
          `The gas station on ${network} cannot send`,
          `${hindrance.message}\n\n${advice}`,
        );
      }
    });
  }
}

function outcomeOf(job: Job, receipt: Mined | undefined, wasFilled: boolean): Partial<Job> {
  if (!receipt) {
    const error = `Nonce ${job.nonce} was used by a transaction that no source will show as ours. It is not sent again. Check the station's address on the chain.`;
    return { state: "lost", error };
  }
  const { status, gasUsed, effectiveGasPrice, l1Fee, transactionHash: hash } = receipt;
  const fee = BigInt(gasUsed) * (effectiveGasPrice ?? 0n) + (l1Fee ?? 0n);
  if (wasFilled) {
    const error =
      "It was held, with other transactions waiting behind it, so an empty one took its nonce.";
    return { state: "dropped", hash, cost: String(fee), error };
  }
  const cost = fee + (status === 1n ? BigInt(job.value) : 0n);
  const error = status === 1n ? null : `Its transaction ${hash} reverted.`;
  return { state: error ? "reverted" : "mined", hash, cost: String(cost), error };
}

export function gasStationLoop(parts: Parts, evmClient: EvmClient): Loop {
  const { store, signal } = parts;
  const worker = new GasStationWorker(parts, evmClient);
  const loop = new Loop(parts, {
    purpose: `run the gas stations on ${evmClient.name}`,
    period: () => 2 * SECOND,
    async step() {
      const stations = await store.db
        .selectFrom("gas_stations")
        .selectAll()
        .where("network", "=", evmClient.name)
        .execute();
      const tip = stations.length > 0 && (await tipOf(store.db, evmClient.name));
      if (tip) await forEachIsolated(stations, (station) => worker.check(station, tip));
      return undefined;
    },
  });
  store.on("gas", signal, loop.wake);
  return loop;
}
