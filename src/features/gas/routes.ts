import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { announce, type Caller, callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, evmAddress, idParams, text, time, truth, units } from "../../core/http/fields.ts";
import { idempotencyHeaders, Once } from "../../core/http/idempotency.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { type Db, type Tx, writeUnderLock } from "../../core/store/store.ts";
import { Unanswered } from "../../lib/errors.ts";
import { quantity } from "../../lib/evm/blocks.ts";
import { findWallet } from "../wallets/index.ts";
import { type GuardedGasParts, whyFrozen } from "./guard.ts";
import { costOf, type Job, jobsInBudget, jobsOf } from "./jobs.ts";
import { findStation, limitsOf, openStation, type Station, settingsOf } from "./stations.ts";
import { JOB_PURPOSES, JOB_STATES } from "./tables.ts";
import { withdraw } from "./withdrawals.ts";

export const stationView = z.object({
  id: z.int(),
  network: z.string(),
  address: z.string().describe("Pay ETH here to fill it"),
  balance: z.string().nullable().describe("Null while the chain cannot be asked"),
  low: z.boolean(),
  hindrance: z
    .string()
    .nullable()
    .describe("`price`, `budget` or `balance`, while that holds work up"),
  frozen: z.string().nullable().describe("The freeze that stops its withdrawals and top-ups"),
  spentToday: z.string().describe("In the last 24 hours, with the most that what is out can cost"),
  maxGasPrice: z.string(),
  dailyBudget: z.string(),
  threshold: z.string(),
  cap: z.string(),
  lowBalance: z.string(),
  autoFuel: z.array(z.string()).describe("The addresses that it tops up"),
  createdAt: time,
});
export type StationView = z.infer<typeof stationView>;

export async function viewStation(parts: GuardedGasParts, station: Station): Promise<StationView> {
  const {
    store: { db },
    clock,
    evmClients,
  } = parts;
  const { id, network, address, hindrance } = station;
  const limits = limitsOf(station);
  const balance = await evmClients
    .find(({ name }) => name === network)
    ?.call(quantity, "eth_getBalance", address, "latest")
    .catch((error: unknown) => (error instanceof Unanswered ? undefined : Promise.reject(error)));
  const targets = await db
    .selectFrom("gas_targets")
    .select("address")
    .where("station_id", "=", id)
    .orderBy("address")
    .execute();
  const amounts = Object.entries(limits).map(([name, wei]) => [name, String(wei)]);
  return {
    ...{ id, network, address, hindrance },
    ...Object.fromEntries(amounts),
    balance: balance === undefined ? null : String(balance),
    low: balance === undefined ? station.low === 1 : balance < limits.lowBalance,
    frozen: (await whyFrozen(parts, db, station)) ?? null,
    spentToday: String(costOf(await jobsInBudget(db, station, clock.now()))),
    autoFuel: targets.map((target) => target.address),
    createdAt: station.created_at,
  };
}

export const jobView = z.object({
  id: z.int(),
  purpose: z.enum(JOB_PURPOSES),
  state: z.enum(JOB_STATES),
  to: z.string(),
  value: z.string(),
  cost: z
    .string()
    .describe("With its value: the most that it can cost while it is out, and then what it did"),
  nonce: z.int().nullable(),
  txHash: z.string().nullable(),
  error: z.string().nullable(),
  createdAt: time,
});
export type JobView = z.infer<typeof jobView>;

export function viewJob(job: Job): JobView {
  return { ...job, to: job.recipient, txHash: job.hash, createdAt: job.created_at };
}

const tags = ["Gas stations"];
const READ = { role: "viewer", scope: "gas:read" } as const;
const ADMIN = { role: "admin", scope: "gas:write" } as const;
const MAX_TARGETS = 100;

const limitsBody = bodyOf({
  maxGasPrice: units.describe("In wei for each unit of gas. Above it, the station waits"),
  dailyBudget: units.describe("The most that fees and top-ups may cost in any 24 hours"),
  threshold: units.describe("A wallet with auto-fuel is topped up when it has less"),
  cap: units.describe("And to this much"),
  lowBalance: units.describe("The station warns when it has less"),
}).partial();

async function ownStation(db: Db, { workspaceId }: Caller, id: number): Promise<Station> {
  const station = await findStation(db, { id });
  if (station?.workspace_id === workspaceId) return station;
  throw new Refusal(404, "There is no such gas station.");
}

export function addStationRoutes(api: Server, parts: GuardedGasParts): void {
  const { store, secret, evmClients } = parts;
  const stationOf = (
    request: FastifyRequest & { params: { id: number } },
    db = store.db,
  ): Promise<Station> => ownStation(db, callerOf(request), request.params.id);

  async function changed(
    tx: Tx,
    caller: Caller,
    { id, network }: Station,
    what: string,
    data: object,
  ): Promise<void> {
    const title = `The gas station on ${network} ${what}`;
    await announce(tx, parts, caller, {
      type: "gas.changed",
      network,
      title,
      data: { stationId: id, ...data },
    });
    tx.announce("gas");
  }

  async function setLimits(
    tx: Tx,
    caller: Caller,
    station: Station,
    changes: z.infer<typeof limitsBody>,
  ): Promise<Station> {
    if (Object.keys(changes).length === 0) return station;
    const settings = JSON.stringify({ ...settingsOf(station), ...changes });
    const { threshold, cap } = limitsOf({ settings });
    if (threshold > cap)
      throw new Refusal(400, `cap: must be at least the threshold, which is ${threshold}`);
    await tx.db
      .updateTable("gas_stations")
      .set({ settings })
      .where("id", "=", station.id)
      .execute();
    await changed(tx, caller, station, "has new limits", changes);
    return { ...station, settings };
  }

  api.post(
    "/api/gas-stations",
    allow(ADMIN, {
      tags,
      summary:
        "Make the workspace's station on a chain. If it has one, that takes the limits given",
      body: limitsBody.extend({ network: text(50) }),
      response: { 201: stationView },
    }),
    async (request, reply) => {
      const [caller, { network, ...limits }] = [callerOf(request), request.body];
      const chains = evmClients.map(({ name }) => name);
      if (!chains.includes(network))
        throw new Refusal(400, `network: must be one of ${chains.join(", ")}`);
      const station = await writeUnderLock(store, async (tx) =>
        setLimits(tx, caller, await openStation(tx, parts, caller, network), limits),
      );
      return reply.code(201).send(await viewStation(parts, station));
    },
  );

  api.get(
    "/api/gas-stations",
    allow(READ, {
      tags,
      summary: "List the workspace's stations",
      response: { 200: z.object({ stations: z.array(stationView) }) },
    }),
    async (request) => {
      const all = store.db.selectFrom("gas_stations").selectAll().orderBy("id");
      const stations = await all
        .where("workspace_id", "=", callerOf(request).workspaceId)
        .execute();
      return {
        stations: await Promise.all(stations.map((station) => viewStation(parts, station))),
      };
    },
  );

  api.get(
    "/api/gas-stations/:id",
    allow(READ, { tags, summary: "Get one", params: idParams, response: { 200: stationView } }),
    async (request) => viewStation(parts, await stationOf(request)),
  );

  api.patch(
    "/api/gas-stations/:id",
    allow(ADMIN, {
      tags,
      summary: "Change the limits given",
      params: idParams,
      body: limitsBody,
      response: { 200: stationView },
    }),
    async (request) => {
      const set = async (tx: Tx): Promise<Station> =>
        setLimits(tx, callerOf(request), await stationOf(request, tx.db), request.body);
      return viewStation(parts, await writeUnderLock(store, set));
    },
  );

  api.put(
    "/api/gas-stations/:id/auto-fuel",
    allow(ADMIN, {
      tags,
      summary: "Turn auto-fuel on or off for one of the workspace's watched or guarded wallets",
      params: idParams,
      body: bodyOf({ address: evmAddress, enabled: truth }),
      response: { 200: stationView },
    }),
    async (request) => {
      const [caller, station, { address, enabled }] = [
        callerOf(request),
        await stationOf(request),
        request.body,
      ];
      const target = { station_id: station.id, address };
      await writeUnderLock(store, async (tx) => {
        await tx.db
          .deleteFrom("gas_targets")
          .where((eb) => eb.and(target))
          .execute();
        if (enabled) {
          if (address === station.address) throw new Refusal(400, "address: is the station's own");
          await findWallet(tx.db, caller, address).catch((error: unknown) => {
            throw error instanceof Refusal
              ? new Refusal(404, "address: is not watched. Add it to /api/wallets first")
              : error;
          });
          const others = await tx.db
            .selectFrom("gas_targets")
            .select("address")
            .where("station_id", "=", station.id)
            .execute();
          if (others.length >= MAX_TARGETS)
            throw new Refusal(409, `A station fuels at most ${MAX_TARGETS} wallets.`);
          await tx.db.insertInto("gas_targets").values(target).execute();
        }
        await changed(
          tx,
          caller,
          station,
          `${enabled ? "now" : "no longer"} fuels ${address}`,
          request.body,
        );
      });
      return viewStation(parts, station);
    },
  );

  api.post(
    "/api/gas-stations/:id/withdrawals",
    allow(ADMIN, {
      tags,
      summary: "Take ETH out. It counts against no budget, and every channel hears of it",
      params: idParams,
      headers: idempotencyHeaders,
      body: bodyOf({
        address: evmAddress,
        amount: units.optional().describe("By default, all but a margin for the fee"),
      }),
      response: { 201: jobView },
    }),
    async (request, reply) => {
      const [caller, station] = [callerOf(request), await stationOf(request)];
      const id = await withdraw(
        parts,
        caller,
        station,
        request.body,
        new Once(secret, caller.workspaceId, request),
      );
      return reply
        .code(201)
        .send(
          viewJob(await jobsOf(store.db, station).where("id", "=", id).executeTakeFirstOrThrow()),
        );
    },
  );

  api.get(
    "/api/gas-stations/:id/transactions",
    allow(READ, {
      tags,
      summary: "List what a station has sent or is to send, the newest first",
      params: idParams,
      querystring: pageQuery(50, 500),
      response: { 200: z.object({ transactions: z.array(jobView), ...pageFields }) },
    }),
    async (request) => {
      const [jobs, page] = await readPage(
        jobsOf(store.db, await stationOf(request)),
        request.query,
      );
      return { transactions: jobs.map(viewJob), ...page };
    },
  );
}
