import { setFlagsFromString } from "node:v8";

/** With more watches and wallets than this, collecting garbage early would slow the scan of a block. */
export const SMALL_TOWER = 2000;

/**
 * Left to itself, V8 lets some 60 MB of garbage gather. A small tower has time to spare and often
 * little memory, so it starts with V8 set to save memory. These two flags are read at each collection,
 * and so can be changed while it runs.
 */
export function favour(what: "memory" | "speed"): void {
  const lean = what === "memory";
  setFlagsFromString(lean ? "--optimize-for-size" : "--no-optimize-for-size");
  setFlagsFromString(`--semi-space-growth-factor=${lean ? 1 : 2}`);
}
