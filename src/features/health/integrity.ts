import { statSync } from "node:fs";
import { completeKeyIndex, refillKeyIndex } from "../../core/chain/index/key-index-repair.ts";
import { Loop, type Runtime } from "../../core/scheduler/loop.ts";
import {
  DAMAGED_TABLES,
  damagedTables,
  emptyTree,
  RESTORE_ADVICE,
  rebuildIndexes,
} from "../../core/store/sqlite-damage.ts";
import type { Database, DatabaseFile } from "../../core/store/store.ts";
import { offload } from "../../core/threads/pool.ts";
import { MINUTE, type Millis, SECOND, steadyNow } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { counted } from "../../lib/text.ts";
import { trackFault } from "./faults.ts";

/** In bytes. Up to `small`, a check is too short to need a thread. Up to `medium`, it is made at start. */
const SIZE = { small: 4e6, medium: 64e6 };

/** The pause after a check is this many times as long as the check took. */
const REST = 500;
const SHORTEST_PERIOD: Millis = 5 * MINUTE;

/** While damage cannot be repaired, queries keep running into it. That is no reason to check again. */
const RECHECK_AFTER: Millis = MINUTE;

/** Checks the database now and then, says when it is damaged, and rebuilds what can be derived. */
export class IntegrityCheck {
  readonly loop: Loop;
  /** A sentence for the health page, while there is damage. */
  problem: string | undefined;
  readonly #parts: Runtime & { store: Database };
  #dueAt: Millis;
  #checkedAt = Number.NEGATIVE_INFINITY;

  constructor(parts: Runtime & { store: Database }) {
    const { store, clock } = parts;
    const { file } = store;
    this.#parts = parts;
    this.#dueAt = steadyNow(clock) + (file && sizeOf(file) <= SIZE.medium ? 0 : SHORTEST_PERIOD);
    this.loop = new Loop(parts, {
      purpose: "check the database",
      period: () => 10 * SECOND,
      step: () => this.#step(),
    });
    file?.onCorruption(() => {
      if (this.problem) this.#dueAt = Math.min(this.#dueAt, this.#checkedAt + RECHECK_AFTER);
      else {
        this.problem = "The database is damaged. Belfry is finding out where.";
        this.#dueAt = 0;
        this.loop.wake();
      }
    });
  }

  /** Returns the tables that are still damaged afterwards. */
  async repairFile(): Promise<string[]> {
    const { store, log } = this.#parts;
    const { file } = store;
    const found = file ? await findDamage(file) : [];
    if (!file || found.length === 0) return [];
    await this.#report(
      `The database is damaged (${found.join(", ")}). Belfry is rebuilding its indexes.`,
    );
    // The index of keys is made from another table, so it comes last.
    for (const table of found.toSorted(
      (a, b) => Number(a === "key_index") - Number(b === "key_index"),
    )) {
      const repair = file.repair(async (tx) => {
        if (table !== "key_index") return rebuildIndexes(tx, table);
        await emptyTree(tx, table);
        await refillKeyIndex(tx);
      });
      await repair.catch((error) => log.error(`Cannot rebuild ${table}: ${reasonOf(error)}.`));
    }
    const left = await findDamage(file);
    // That takes back the damaged pages, which a check of the whole file would go on naming.
    if (left.length === 0 && sizeOf(file) <= SIZE.medium) await file.vacuum().catch(() => {});
    return left;
  }

  async #step(): Promise<undefined> {
    const { store, clock, signal } = this.#parts;
    const { file } = store;
    if (file && statSync(file.path, { throwIfNoEntry: false })?.ino !== file.inode) {
      const loss = "so all that is stored is lost when Belfry stops";
      return this.#report(
        `The database's file has been deleted or replaced, ${loss}. ${RESTORE_ADVICE}`,
      );
    }
    if (steadyNow(clock) < this.#dueAt) return;
    const startedAt = performance.now();
    const left = await this.repairFile();
    const mended = left.length > 0 ? 0 : await completeKeyIndex(store, signal);
    this.#checkedAt = steadyNow(clock);
    this.#dueAt =
      this.#checkedAt + Math.max(REST * (performance.now() - startedAt), SHORTEST_PERIOD);
    if (left.length > 0)
      return this.#report(
        `The database is damaged beyond repair (${left.join(", ")}). ${RESTORE_ADVICE}`,
      );
    if (mended > 0)
      await this.#report(`The database's index lacked ${counted(mended, "set")} of watched keys.`);
    return this.#report(undefined);
  }

  async #report(problem: string | undefined): Promise<undefined> {
    const { log } = this.#parts;
    if (problem && problem !== this.problem) log.error(problem);
    this.problem = problem;
    // The damage may make this write fail, and that must not stop the repair.
    await trackFault(this.#parts, { fault: "damage", network: null }, problem).catch((error) =>
      log.debug(`Cannot record the database's damage: ${reasonOf(error)}.`),
    );
  }
}

const sizeOf = ({ path }: DatabaseFile): number => statSync(path).size;

function findDamage(file: DatabaseFile): Promise<string[]> {
  if (sizeOf(file) <= SIZE.small) return damagedTables(file.path);
  return offload(DAMAGED_TABLES, file.path, "the database's check");
}
