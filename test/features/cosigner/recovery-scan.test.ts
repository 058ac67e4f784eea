import { expect, test } from "vitest";
import { findCoins } from "../../../src/features/cosigner/client/bitcoin-recovery.ts";
import { MINUTE } from "../../../src/lib/clock.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { BACKUP, OTHER, USER } from "../../../testkit/guarded.ts";

const sheet = { keys: { user: USER.xpub, backup: BACKUP.xpub, belfry: OTHER.xpub } };

/** Searches on a node that is busy with another caller's scan for so long. */
function searchAfter(busyFor) {
  const clock = new TestClock();
  const end = clock.now() + busyFor;
  async function fetchHistory() {
    if (clock.now() >= end) return "coins";
    throw new Error('-8: Scan already in progress, use action "abort" or "status"');
  }
  const historySources = [{ rank: 2, appetite: 1000, fetchHistory }];
  const node = { name: "node", tip: async () => ({ height: 1 }), historySources };
  return clock.during(findCoins([node], sheet, 1, clock), 10_000);
}

test("a recovery waits for another caller's scan of the node, but not for ever", async () => {
  expect(await searchAfter(MINUTE)).toMatchObject({ coverage: "coins" });
  await expect(searchAfter(Number.POSITIVE_INFINITY)).rejects.toThrow(/Scan already in progress/);
});
