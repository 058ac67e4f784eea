import { MINUTE, type Millis, remaining } from "../base/clock.ts";
import type { RaceParts } from "./race.ts";

const ESTIMATE_LASTS: Millis = MINUTE;

/** Returns a way to the sources' estimate, which asks them afresh each minute and each block. */
export function estimator({
  carrier,
  clock,
  follower,
}: RaceParts): () => Promise<number | undefined> {
  let known: { rate: number | undefined; from: Millis; height: number } | undefined;
  return async () => {
    const height = follower().knownHeight;
    if (known?.height !== height || !remaining({ ...known, length: ESTIMATE_LASTS }, clock.now())) {
      known = { rate: await carrier.estimate("rescue"), from: clock.now(), height };
    }
    return known.rate;
  };
}
