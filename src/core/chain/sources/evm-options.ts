import { type Millis, SECOND } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import { takeParameter } from "./kind.ts";

/** What an EVM source's URL tells Belfry, beside its budget and its proxy. */
export interface EvmOptions {
  traces: boolean;
  /** Set when no blocks are read, and cold wallets' balances are asked for at this interval. */
  sampleEvery?: Millis | undefined;
}

const SECONDS = { usual: 120, least: 5, most: 600 };

/** Removes those parameters from the URL. */
export function takeEvmOptions(url: URL): EvmOptions {
  const [traces = "on", mode = "blocks", every] = ["traces", "mode", "every"].map((name) =>
    takeParameter(url, name),
  );
  if (traces !== "on" && traces !== "off") throw new SetupError('traces must be "on" or "off"');
  if (mode !== "blocks" && mode !== "light")
    throw new SetupError('mode must be "blocks" or "light"');
  if (mode === "blocks") {
    if (every !== undefined) throw new SetupError("every is for mode=light");
    return { traces: traces === "on" };
  }
  const seconds = Number(every ?? SECONDS.usual);
  if (Number.isInteger(seconds) && seconds >= SECONDS.least && seconds <= SECONDS.most)
    return { traces: false, sampleEvery: seconds * SECOND };
  throw new SetupError(
    `every must be a number of seconds from ${SECONDS.least} to ${SECONDS.most}`,
  );
}
