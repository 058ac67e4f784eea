import { setImmediate } from "node:timers/promises";

/** Rows per statement: far below both databases' limits on parameters. */
const BATCH = 500;

/** In milliseconds. An alert takes about ten turns of the event loop. */
const LONGEST_TURN = 5;

let turnBegan: number | undefined;

/** Lets other work have a turn, if this has had the event loop for long. */
export async function yieldIfBusy(): Promise<void> {
  while (turnBegan !== undefined && performance.now() - turnBegan > LONGEST_TURN)
    await setImmediate();
  if (turnBegan !== undefined) return;
  turnBegan = performance.now();
  void setImmediate().then(() => {
    turnBegan = undefined;
  });
}

/** Slices of `items`. Other work gets a turn between them, so that long jobs stall nobody. */
export async function* batches<T>(items: readonly T[], size = BATCH): AsyncGenerator<T[]> {
  for (let start = 0; start < items.length; start += size) {
    if (start > 0) await setImmediate();
    yield items.slice(start, start + size);
  }
}

/** Runs `query` on each batch and joins the rows. */
export async function inBatches<T, Row>(
  items: readonly T[],
  query: (batch: T[]) => Promise<Row[]>,
  size = BATCH,
): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const batch of batches(items, size)) {
    for (const row of await query(batch)) rows.push(row);
  }
  return rows;
}

export function groupBy<T, Key>(items: Iterable<T>, keyOf: (item: T) => Key): Map<Key, T[]> {
  const groups = new Map<Key, T[]>();
  for (const item of items) {
    const group = groups.get(keyOf(item));
    if (group) group.push(item);
    else groups.set(keyOf(item), [item]);
  }
  return groups;
}

/** Does `work` for every item in turn, so that one which fails holds up no other. Then throws the last failure. */
export async function forEachIsolated<T>(
  items: T[],
  work: (item: T) => Promise<unknown>,
): Promise<void> {
  const failures: unknown[] = [];
  for (const item of items) await work(item).catch((error: unknown) => failures.push(error));
  if (failures.length > 0) throw failures.at(-1);
}

/** Runs of `items` that each weigh at most `most`, unless one item alone weighs more. */
export function byWeight<T>(items: T[], weightOf: (item: T) => number, most: number): T[][] {
  const runs: T[][] = [];
  let load = Number.POSITIVE_INFINITY;
  for (const item of items) {
    if (load + weightOf(item) > most) {
      runs.push([]);
      load = 0;
    }
    runs.at(-1)?.push(item);
    load += weightOf(item);
  }
  return runs;
}
