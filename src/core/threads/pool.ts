// Heavy work runs on a few threads of its own, so that it holds up no alert. Like Node's own thread
// pool, this one belongs to the process.
import { once } from "node:events";
import { availableParallelism } from "node:os";
import { Worker } from "node:worker_threads";
import { codeOf } from "../../lib/errors.ts";
import { FairQueue } from "../../lib/fair-queue.ts";
import { Refusal } from "../http/refusal.ts";
import { errorFrom, type Outcome, type ThreadTask } from "./messages.ts";

/** Two at least, so that one long job does not keep everyone else waiting. */
const THREADS = Math.min(Math.max(availableParallelism() - 1, 2), 4);

/** Twice what the largest sharded vault takes to check. */
const HEAP_MB = 512;

/** An idle thread holds 15 MB or more. In milliseconds. */
const KEPT_FOR = 2000;

/** A function that a thread can find: it is exported by the module at `url`, under its own name. */
export interface Job<Input, Output> {
  url: string;
  work(input: Input): Output | Promise<Output>;
}

/** A thread runs built code, even when this one runs the source. */
export const built = (url: string): string => url.replace(/^(.*)\/src\/(.*)\.ts$/, "$1/dist/$2.js");

const queue = new FairQueue(THREADS);
const idle = new Map<Worker, NodeJS.Timeout>();

/**
 * Runs a job on a thread. Each `owner` has one running at a time, and owners take turns. Its input and
 * output are copied, so a Buffer arrives as a Uint8Array.
 */
export function offload<Input, Output>(
  { url, work }: Job<Input, Output>,
  input: Input,
  owner: string,
): Promise<Output> {
  return queue.run(owner, async () => {
    const worker = takeWorker();
    const outcome = await ask(worker, { url: built(url), name: work.name, input });
    keep(worker);
    if ("error" in outcome) throw errorFrom(outcome.error);
    return outcome.output as Output;
  });
}

function takeWorker(): Worker {
  for (const [worker, timer] of idle) {
    idle.delete(worker);
    clearTimeout(timer);
    worker.ref();
    return worker;
  }
  const worker = new Worker(new URL("thread.js", built(import.meta.url)), {
    execArgv: [],
    resourceLimits: { maxOldGenerationSizeMb: HEAP_MB, maxYoungGenerationSizeMb: 8 },
  });
  // `ask` reports a failure. This listener is for one that comes between two jobs.
  return worker.on("error", () => idle.delete(worker));
}

function keep(worker: Worker): void {
  const end = (): void => {
    idle.delete(worker);
    void worker.terminate();
  };
  worker.unref();
  idle.set(worker, setTimeout(end, KEPT_FOR).unref());
}

async function ask(worker: Worker, task: ThreadTask): Promise<Outcome> {
  worker.postMessage(task);
  try {
    return (await once(worker, "message"))[0];
  } catch (error) {
    if (codeOf(error) !== "ERR_WORKER_OUT_OF_MEMORY") throw error;
    throw new Refusal(413, "body: it takes too much memory to check");
  }
}

/** The `owner` under which a workspace's jobs are queued. */
export const turnOf = ({ workspaceId }: { workspaceId: number }): string =>
  `workspace ${workspaceId}`;
