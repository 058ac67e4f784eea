import { MINUTE, type Millis, remaining } from "../../lib/clock.ts";
import type { RaceParts } from "./race.ts";

/**
 * With a rate-limited source, an estimate every minute would use up a quarter of the rescues'
 * requests.
 */
const ESTIMATE_LASTS: Record<"usual" | "limited", Millis> = { usual: MINUTE, limited: 10 * MINUTE };

/** Returns a cached fee estimate, which asks the sources again at each block and when it is old. */
export function estimator({
  broadcaster,
  clock,
  follower,
}: RaceParts): () => Promise<number | undefined> {
  let known: { rate: number | undefined; from: Millis; height: number } | undefined;
  return async () => {
    const height = follower().knownHeight;
    const length = ESTIMATE_LASTS[broadcaster.isLimited ? "limited" : "usual"];
    if (known?.height !== height || !remaining({ ...known, length }, clock.now())) {
      known = { rate: await broadcaster.estimate("rescue"), from: clock.now(), height };
    }
    return known.rate;
  };
}
