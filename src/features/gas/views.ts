import { z } from "zod";
import { time } from "../../core/http/fields.ts";
import { Unanswered } from "../../lib/errors.ts";
import { quantity } from "../../lib/evm/blocks.ts";
import { charged, costOf, type Job } from "./jobs.ts";
import { type GasParts, limitsOf, type Station } from "./stations.ts";
import { JOB_PURPOSES, JOB_STATES } from "./tables.ts";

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

export async function viewStation(
  { store: { db }, clock, evmClients }: GasParts,
  station: Station,
): Promise<StationView> {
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
    spentToday: String(costOf(await charged(db, station, clock.now()))),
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
