import { MINUTE, type Millis, remaining } from "../../lib/clock.ts";
import type { RaceParts } from "./race.ts";

/** On a request budget, an estimate each minute would take the turn of one rescue in four. */
const ESTIMATE_LASTS: Record<"usual" | "limited", Millis> = { usual: MINUTE, limited: 10 * MINUTE };

/** Returns a way to the sources' estimate, which asks them afresh at each block and when it is old. */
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
