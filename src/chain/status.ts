import { MINUTE, type Millis } from "../base/clock.ts";
import type { Runtime } from "../base/loop.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import type { Gap } from "./blocks.ts";
import type { SourceStatus } from "./feed.ts";

export interface ChainStatus {
  network: NetworkName;
  scannedHeight: number | null;
  gaps: Gap[];
  sources: SourceStatus[];
}

export function describeGaps(gaps: Gap[]): string {
  return gaps.map(({ from, to }) => (from === to ? `${from}` : `${from} to ${to}`)).join(", ");
}

const UNSEEING: Partial<Record<SourceStatus["state"], string>> = {
  failing: "failing",
  syncing: "still syncing",
  behind: "behind our own chain",
  stalled: "without a new block for hours",
};

/** Why no source shows the chain as it is now, or undefined when one does or may yet. */
export function blindness({ sources }: ChainStatus): string | undefined {
  if (sources.some(({ state }) => !UNSEEING[state])) return undefined;
  return sources
    .map(
      ({ name, state, error, height }) =>
        `${name}: ${error ?? `${UNSEEING[state]}, at block ${height}`}`,
    )
    .join("; ");
}

/** Says in the log when a chain cannot be seen or has gaps, and repeats it while that lasts. */
export class StatusLog {
  readonly #runtime: Runtime;
  #sight: "unknown" | "seeing" | "blind" = "unknown";
  #blindSaidAt: Millis = 0;
  #gapsSaidAt: Millis | undefined;
  #gapsSaid = "";

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  update(status: ChainStatus): void {
    this.#updateSight(status);
    this.#updateGaps(status);
  }

  #updateSight(status: ChainStatus): void {
    const { log, clock } = this.#runtime;
    const why = blindness(status);
    if (why) {
      if (this.#sight === "blind" && clock.now() - this.#blindSaidAt < MINUTE) return;
      log.error(
        `Cannot see the ${status.network} chain (${why}). Registrations are kept, and what is missed is scanned once a source answers.`,
      );
      this.#sight = "blind";
      this.#blindSaidAt = clock.now();
    } else if (this.#sight !== "seeing" && status.scannedHeight !== null) {
      if (!status.sources.some(({ state }) => state === "ok")) return;
      log.info(`Watching ${status.network} from block ${status.scannedHeight}.`);
      this.#sight = "seeing";
    }
  }

  #updateGaps({ network, gaps }: ChainStatus): void {
    const { log, clock } = this.#runtime;
    if (gaps.length === 0) {
      if (this.#gapsSaidAt !== undefined) log.info(`Every gap in the ${network} chain is filled.`);
      this.#gapsSaidAt = undefined;
      return;
    }
    const blocks = describeGaps(gaps);
    const pause = blocks === this.#gapsSaid ? 10 * MINUTE : 0;
    if (this.#gapsSaidAt !== undefined && clock.now() - this.#gapsSaidAt < pause) return;
    log.error(
      `Gap in the ${network} chain: no source can give blocks ${blocks}, so a spend in them is not seen. Add a --source that has them.`,
    );
    this.#gapsSaidAt = clock.now();
    this.#gapsSaid = blocks;
  }
}
