import {
  blankStatus,
  blindness,
  type ChainStatus,
  canSee,
  scanProblems,
} from "../../core/chain/follow/status.ts";
import type { Event } from "../../core/delivery/event.ts";
import { latestEvents } from "../../core/delivery/events.ts";
import { oldestUrgent } from "../../core/delivery/outbox.ts";
import { type Scheduler, stuckProblem } from "../../core/scheduler/scheduler.ts";
import type { Database, Db } from "../../core/store/store.ts";
import { isTestNetwork } from "../../lib/bitcoin/networks.ts";
import { type Clock, type Millis, SECOND } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { Report, Reports } from "./reports.ts";

const STUCK_LIMIT: Millis = 30 * SECOND;

/** Longer than a takeover should take. */
const REPORT_LIMIT: Millis = 15 * SECOND;

type HealthStatus = "ok" | "degraded";

export interface NetworkHealth extends ChainStatus {
  status: HealthStatus;
  problems: string[];
}

export interface Health {
  status: HealthStatus;
  timestamp: Millis;
  /** 0watch's summary of all chains. */
  indexer: { status: HealthStatus; lastBlockAt: Millis | null; latency: Millis };
  database: "ok" | "failing" | "unreachable";
  /** One sentence for each reason to be degraded. */
  problems: string[];
  networks: NetworkHealth[];
  /** The latest lasting faults, and their ends. */
  events: Event[];
}

export interface HealthParts {
  store: Database;
  clock: Clock;
  reports: Reports;
  scheduler: Scheduler;
  integrity: { problem: string | undefined };
  /** The Bitcoin networks and the EVM chains. */
  chains: string[];
  featureProblems(): string[];
}

const statusFor = (problems: string[]): HealthStatus => (problems.length === 0 ? "ok" : "degraded");

function problemsOf(network: string, report: Report | undefined, now: Millis): string[] {
  if (!report || Math.abs(now - report.at) > REPORT_LIMIT)
    return [`No instance is following ${network}.`];
  const { status } = report;
  if (status.idle) return [];
  const reason = blindness(status) ?? "no source has answered yet";
  const blind = canSee(status) ? [] : [`Cannot see the ${network} chain (${reason}).`];
  return [...blind, ...scanProblems(status, now)];
}

export async function deliveryProblem(db: Db, now: Millis): Promise<string | undefined> {
  const stuckFor = now - ((await oldestUrgent(db)) ?? now);
  if (stuckFor < STUCK_LIMIT) return undefined;
  return `An alert has waited ${Math.round(stuckFor / SECOND)} s to be delivered.`;
}

export const isDeliveryProblem = (problem: string): boolean =>
  problem.startsWith("An alert has waited");

/**
 * Whether the heartbeat should go. A monitor alerts only once when it stops, so it must not be
 * stopped by a test network while mainnet is watched, nor by a task that one user's data may jam.
 */
export function isFitForHeartbeat({ problems, networks }: Health): boolean {
  const guardsMainnet = networks.some(({ network, idle }) => network === "bitcoin" && !idle);
  const excused = networks.flatMap(({ network, problems, stuckTasks = [] }) =>
    guardsMainnet && isTestNetwork(network) ? problems : stuckTasks.map(stuckProblem),
  );
  return problems.every((problem) => excused.includes(problem));
}

/** Never throws: if health cannot be read, it is degraded. */
export async function assess(parts: HealthParts): Promise<Health> {
  const timestamp = parts.clock.now();
  try {
    return await assessAt(parts, timestamp);
  } catch (error) {
    // The database's own words may name its user, and this page is public.
    const cause = reasonOf(error) === "connection refused" ? " (connection refused)" : "";
    return {
      status: "degraded",
      timestamp,
      indexer: { status: "degraded", lastBlockAt: null, latency: 0 },
      database: "unreachable",
      problems: [parts.integrity.problem ?? `The database does not answer${cause}.`],
      networks: [],
      events: [],
    };
  }
}

async function assessAt(
  { store, reports, scheduler, integrity, chains: names, featureProblems }: HealthParts,
  now: Millis,
): Promise<Health> {
  const networks: NetworkHealth[] = [];
  const problems: string[] = [];
  for (const name of names) {
    const report = await reports.of(name, now);
    const own = problemsOf(name, report, now);
    networks.push({
      ...(report?.status ?? blankStatus(name)),
      status: statusFor(own),
      problems: own,
    });
    problems.push(...own);
  }
  const indexer = {
    status: statusFor(problems),
    lastBlockAt: Math.max(...networks.map(({ lastBlockAt }) => lastBlockAt ?? 0)) || null,
    latency: Math.max(
      ...networks.map((one) => (one.unscannedSince ? now - one.unscannedSince : one.latency)),
    ),
  };

  const stuck = await deliveryProblem(store.db, now);
  if (stuck) problems.push(stuck);
  const failure = store.writeFailure();
  if (failure) problems.push(`The database cannot be written (${failure}).`);
  if (integrity.problem) problems.push(integrity.problem);
  problems.push(...featureProblems(), ...scheduler.stuck().map(stuckProblem));
  const events = await latestEvents(store.db, ["tower.degraded", "tower.recovered"], 5);
  const database = failure || integrity.problem ? "failing" : "ok";
  return {
    status: statusFor(problems),
    timestamp: now,
    indexer,
    database,
    problems,
    networks,
    events,
  };
}
