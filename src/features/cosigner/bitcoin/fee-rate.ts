import type { Broadcaster } from "../../../core/chain/broadcaster.ts";
import { Unanswered } from "../../../lib/errors.ts";

/** In sat/vB, for a test network that has no estimate. */
const PRACTICE_RATE = 2;

export async function rateFor(
  broadcaster: Pick<Broadcaster, "estimate">,
  network: string,
  given?: number,
): Promise<number> {
  const rate =
    given ?? (await broadcaster.estimate()) ?? (network === "bitcoin" ? undefined : PRACTICE_RATE);
  if (rate === undefined) throw new Unanswered("No source can estimate a fee. Give a fee rate.");
  return Math.max(rate, 1);
}
