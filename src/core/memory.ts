// Left to itself, V8 lets some 60 MB of garbage gather. A small tower has time to spare and often
// little memory, so it collects early. Like the heap itself, this setting belongs to the process.
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import type { Worker } from "node:worker_threads";

/**
 * With more watches, wallets and wallet transactions than this, collecting garbage early would slow
 * the scan of a block and the choice of coins.
 */
export const SMALL_TOWER = 2000;

/** Bytes that may be received between two collections of the young generation, which take about 1 ms. */
const BYTES_PER_COLLECTION = 1_000_000;

/** Bytes of older buffers that may gather before a full collection, which takes about 30 ms. */
const BYTES_PER_FULL_COLLECTION = 8_000_000;

let collect: ((options?: { type: "minor" }) => void) | undefined;
let received = 0;
/** The size of all buffers after the last full collection, or less if it has fallen since. */
let kept = Number.POSITIVE_INFINITY;

/** These two flags are read at each collection, and so can be changed while the tower runs. */
export function favour(what: "memory" | "speed"): void {
  const lean = what === "memory";
  setFlagsFromString(lean ? "--optimize-for-size" : "--no-optimize-for-size");
  setFlagsFromString(`--semi-space-growth-factor=${lean ? 1 : 2}`);
  process.off("worker", holdYoungGeneration);
  if (lean) process.on("worker", holdYoungGeneration);
  setFlagsFromString("--expose-gc");
  collect = lean ? runInNewContext("gc") : undefined;
  setFlagsFromString("--no-expose-gc");
}

/** V8 sets that flag back to 2 whenever a thread starts. */
function holdYoungGeneration(thread: Worker): void {
  thread.once("online", () => collect && setFlagsFromString("--semi-space-growth-factor=1"));
}

/**
 * A socket's buffers lie outside the heap, so a long reply leaves tens of megabytes of them before
 * V8 sees a reason to collect, and the allocator never gives that back.
 */
export function noteReceived(bytes: number): void {
  received += bytes;
  if (!collect || received < BYTES_PER_COLLECTION) return;
  received = 0;
  collect({ type: "minor" });
  kept = Math.min(kept, bufferBytes());
  if (bufferBytes() - kept < BYTES_PER_FULL_COLLECTION) return;
  collect();
  kept = bufferBytes();
}

const bufferBytes = (): number => getHeapStatistics().external_memory;
