// What each thread of the pool runs.
import { setPriority } from "node:os";
import { parentPort } from "node:worker_threads";
import { type Outcome, sendable, type ThreadTask } from "./messages.ts";

/** This leaves a thread half of a usual share. With much less, a busy host would starve it. */
const NICENESS = 3;

// On Linux this lowers the one thread. Elsewhere it would lower the whole tower.
if (process.platform === "linux") {
  try {
    setPriority(NICENESS);
  } catch {
    // The process is lower than that already, or may not change its priority.
  }
}

// Only an error's message leaves this thread, and the CSV parser makes one for each uneven row.
Error.stackTraceLimit = 0;

async function perform({ url, name, input }: ThreadTask): Promise<Outcome> {
  try {
    return { output: await (await import(url))[name](input) };
  } catch (error) {
    return { error: sendable(error) };
  }
}

parentPort?.on("message", async (task: ThreadTask) => parentPort?.postMessage(await perform(task)));
