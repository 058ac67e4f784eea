import { expect, test } from "vitest";
import { MINUTE, SECOND } from "../../../src/lib/clock.ts";
import { rescueTower } from "../../../testkit/rescue.ts";
import { watching } from "../../../testkit/tower.ts";

test("idle resolves only when all that a poll set off is done, down to the push", async () => {
  const { chain, clock, phone, vault, tower, idle } = await watching();
  await idle();
  chain.mine([vault.trigger]);
  clock.advance(SECOND);
  await tower.idle();
  expect(phone.pushes.map(({ data }) => data.txid)).toEqual([vault.trigger.txid]);
});

test.each([
  ["rescue_jobs", "Cannot rescue coins on regtest. The log says why."],
  ["lag_samples", "Cannot prune old records. The log says why."],
])("a task that keeps failing on %s is named in health until it works", async (table, problem) => {
  const { tower, until, hideTable } = await rescueTower();
  const mend = await hideTable(table);
  await until(async () => (await tower.health()).problems.includes(problem), MINUTE);
  await mend();
  await until(async () => (await tower.health()).status === "ok", SECOND);
  expect((await tower.health()).problems).toEqual([]);
});
