// Decides when a backup is due, has a child process make it, and records how that went.
import { fork } from "node:child_process";
import { randomBytes } from "node:crypto";
import { stat } from "node:fs/promises";
import { hostname } from "node:os";
import { join } from "node:path";
import { sql } from "kysely";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Context, Db } from "../../core/store/store.ts";
import { built } from "../../core/threads/pool.ts";
import { MINUTE, type Millis, SECOND, steadyNow } from "../../lib/clock.ts";
import type { Reply } from "./child.ts";
import { type Job, stampOf } from "./folder.ts";
import { BACKUP_PERIOD, type BackupState, readState, writeState } from "./state.ts";

/** The pause after a backup is a minute, or this many times as long as it took. */
const REST_FACTOR = 10;

/** A new row in one of these is worth a backup. The audit log has one for each change by an account. */
const GROWING = [
  "watches",
  "key_sets",
  "devices",
  "wallets",
  "audit_log",
  "partners",
  "held_copies",
];

async function markOf(db: Db): Promise<string> {
  const newest = GROWING.map(
    (table) => sql`(select max(id) from ${sql.table(table)}) as ${sql.ref(table)}`,
  );
  return JSON.stringify((await sql`select ${sql.join(newest)}`.execute(db)).rows);
}

function runChild(job: Job, signal: AbortSignal): Promise<Reply> {
  return new Promise((resolve) => {
    const child = fork(new URL("child.js", built(import.meta.url)), {
      execArgv: [],
      stdio: ["ignore", "ignore", "ignore", "ipc"],
      signal,
      timeout: BACKUP_PERIOD,
      killSignal: "SIGKILL",
    });
    child.once("message", (reply) => resolve(reply as Reply));
    child.on("error", ({ message }) => resolve({ error: message }));
    child.once("close", (code, by) => resolve({ error: `Its process ended with ${by ?? code}` }));
    child.send(job);
  });
}

/** Whether the file is as it was when it was verified. A disk that does not answer counts as a no. */
function isUntouched({
  folder,
  name,
  stamp,
}: NonNullable<BackupState["latest"]>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, 10 * SECOND, false);
    stat(join(folder, name))
      .then(
        (stats) => resolve(stampOf(stats) === stamp),
        () => resolve(false),
      )
      .finally(() => clearTimeout(timer));
  });
}

export function backupLoop(
  context: Context,
  terms: Pick<Job, "location" | "backupFolder" | "keyId">,
  restFactor = REST_FACTOR,
): Loop {
  const { store, clock, log, signal } = context;
  const [host, folder] = [hostname(), terms.backupFolder];
  let savedMark: string | undefined;
  let [restUntil, scheduledAt, lookAt]: [Millis, Millis, Millis] = [
    -Infinity,
    -Infinity,
    -Infinity,
  ];

  async function backUp(state: BackupState, mark: string, checkOlder: boolean): Promise<void> {
    const { set, latest } = state;
    const previous = latest?.host === host && latest.folder === folder ? latest.name : undefined;
    const [at, startedAt] = [clock.now(), performance.now()];
    const reply = await runChild({ ...terms, set, at, previous, checkOlder }, signal);
    if (signal.aborted) return;
    const took = performance.now() - startedAt;
    restUntil = steadyNow(clock) + Math.min(Math.max(MINUTE, restFactor * took), BACKUP_PERIOD / 2);
    if ("error" in reply) {
      const error = reply.error.replace(/\.$/, "");
      if (error !== state.error) log.warn(`A backup has failed: ${error}. Still trying.`);
      return writeState(store, { ...state, error });
    }
    const { trouble, ...file } = reply.outcome;
    if (trouble) log.warn(trouble);
    if (savedMark === undefined || state.error) {
      log.info(
        `Saved and verified a backup in ${folder}. It is useless without the secret key, which is not in it: keep a copy of that somewhere else.`,
      );
    }
    await writeState(store, {
      set,
      latest: { ...file, at, host, folder },
      trouble: trouble ? { at, text: trouble } : state.trouble,
    });
    savedMark = mark;
    if (checkOlder) scheduledAt = steadyNow(clock) + BACKUP_PERIOD;
  }

  return new Loop(context, {
    purpose: "keep backups",
    period: () => 10 * SECOND,
    async step() {
      const now = steadyNow(clock);
      if (now < restUntil) return;
      let state = await readState(store.db);
      if (!state) {
        state = { set: randomBytes(4).toString("hex") };
        await writeState(store, state);
      }
      if (state.latest && now < scheduledAt && now >= lookAt) {
        lookAt = now + MINUTE;
        if (!(await isUntouched(state.latest))) scheduledAt = now;
      }
      // Read before the snapshot, so that whatever comes during a backup asks for another.
      const mark = await markOf(store.db);
      const isScheduled =
        now >= scheduledAt || Math.abs(clock.now() - (state.latest?.at ?? 0)) >= BACKUP_PERIOD;
      if (isScheduled || state.error || mark !== savedMark) await backUp(state, mark, isScheduled);
    },
  });
}
