import { once } from "node:events";
import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";

/** Rows changed between checkpoints. With random keys that is about as many pages. */
const CHANGES_PER_CHECKPOINT = 5000;

/** A thread takes 10 MB, so it ends when writes have calmed down. In milliseconds. */
const THREAD_KEPT_FOR = 1000;

const THREAD = `
  const { parentPort, workerData: { library, path } } = require("node:worker_threads");
  const db = new (require(library).DatabaseSync)(path);
  db.exec("pragma synchronous = full");
  parentPort.on("message", (checkpoint) => {
    if (!checkpoint) return db.close(), parentPort.close();
    db.exec("pragma wal_checkpoint(passive)");
    parentPort.postMessage("done");
  });
`;

/**
 * Folds the WAL into the database on a thread of its own. In a large file that means syncing
 * thousands of scattered pages, which would stall the event loop for a fifth of a second.
 * Should this fail, SQLite's own checkpoints take over.
 */
export class Checkpoints {
  readonly #path: string;
  readonly #withoutWrites: (work: () => Promise<unknown>) => Promise<unknown>;
  #thread: { worker: Worker; ended: Promise<unknown> } | undefined;
  #underway: Promise<unknown> | undefined;
  #doneAt = 0;
  #idleTimer: NodeJS.Timeout | undefined;
  #ending: Promise<unknown> | undefined;

  constructor(path: string, withoutWrites: (work: () => Promise<unknown>) => Promise<unknown>) {
    this.#path = path;
    this.#withoutWrites = withoutWrites;
  }

  /** `changes` counts every row changed since the database was opened. */
  committed(changes: number): void {
    if (this.#underway || changes - this.#doneAt < CHANGES_PER_CHECKPOINT) return;
    this.#doneAt = changes;
    clearTimeout(this.#idleTimer);
    // The WAL only starts over once all of it is folded in, so writers wait for the short second pass.
    const both = this.#pass().then(() => this.#withoutWrites(() => this.#pass()));
    this.#underway = Promise.allSettled([both]).then(() => {
      this.#underway = undefined;
      this.#idleTimer = setTimeout(() => this.#endThread(), THREAD_KEPT_FOR).unref();
    });
  }

  async close(): Promise<void> {
    await this.#underway;
    clearTimeout(this.#idleTimer);
    this.#endThread();
    await this.#ending;
  }

  #endThread(): void {
    this.#thread?.worker.postMessage(false);
    this.#ending = Promise.all([this.#ending, this.#thread?.ended]).then(() => {});
    this.#thread = undefined;
  }

  async #pass(): Promise<void> {
    this.#thread ??= this.#startThread();
    const { worker } = this.#thread;
    worker.postMessage(true);
    // This rejects if the thread fails, as on a full disk. The next pass then starts another.
    await once(worker, "message");
  }

  #startThread(): { worker: Worker; ended: Promise<unknown> } {
    const library = createRequire(import.meta.url).resolve("@photostructure/sqlite");
    const workerData = { library, path: this.#path };
    const worker = new Worker(THREAD, { eval: true, execArgv: [], workerData });
    const ended = Promise.allSettled([once(worker, "exit")]).then(() => {
      if (this.#thread?.worker === worker) this.#thread = undefined;
    });
    return { worker, ended };
  }
}
