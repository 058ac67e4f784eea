// What is said of a rescue when it is armed, and what happens at its ceiling.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { newRescuable } from "../../../src/demo/index.ts";
import { MINUTE } from "../../../src/lib/clock.ts";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { altered, withBadSignatures } from "../../../testkit/protection.ts";
import { rescueTower } from "../../../testkit/rescue.ts";

const failures = ({ checks }) =>
  checks.filter(({ state }) => state === "failed").map(({ reason }) => reason);
const fileCheck = ({ checks }) => checks[0];

testWithData(
  "the app's own files are verified, and the one that Core refuses is said to fail",
  async () => {
    const { owner } = await rescueTower();
    async function check(file) {
      const view = await owner.post("rescues", file);
      await owner.ok("DELETE", `rescues/${view.id}`);
      return fileCheck(view);
    }
    const read = (name) => readFileSync(join(DATA, "rewind-delegate", `${name}.json.gz`));
    for (const name of ["v1-ladder", "v2-anchor-330"]) {
      expect(await check(read(name)), name).toMatchObject({ state: "ok" });
      expect(await check(withBadSignatures(read(name))), name).toMatchObject({
        state: "failed",
        reason: expect.stringContaining("signature"),
      });
    }
    expect(await check(read("v2-truc-with-fee"))).toMatchObject({
      state: "failed",
      reason: expect.stringContaining("dust"),
    });
  },
);

test.each([
  [
    "pays somewhere else than was signed",
    "failed",
    /signature/,
    (tx) => tx.outs[0].script.fill(1, 2),
  ],
  ["states another fee than was signed", "failed", /signature/, (_, rescue) => rescue.fee++],
  [
    "has a version that nodes do not relay",
    "failed",
    /version/,
    (tx) => Object.assign(tx, { version: 4 }),
  ],
  [
    "has a script that is not the app's",
    "warning",
    /cannot be verified/,
    (tx) => tx.ins[0].witness[3].fill(0xad, 34, 35),
  ],
])(
  "a file that %s is stored and watched, and the reply says so",
  async (_, state, words, change) => {
    const { chain, owner, hook, until } = await rescueTower();
    const vault = newRescuable(chain, { rates: [2000] });
    const view = await owner.post("rescues", altered(vault.file, change));
    expect(fileCheck(view)).toMatchObject({ state, reason: expect.stringMatching(words) });
    expect(view.warnings.some((warning) => words.test(warning))).toBe(state === "failed");
    chain.broadcast(vault.trigger);
    await until(() => hook.types.includes("vault.triggered"));
  },
);

test("a rescue below the minimum fee, with no anchor, fails", async () => {
  const { armed } = await rescueTower();
  expect(failures((await armed({ rates: [0.5] })).view)).toEqual([
    expect.stringContaining("minimum relay fee"),
  ]);
});

test("the default budget of a 1 BTC vault wins at 600 sat/vB", async () => {
  const { chain, relay, armed, fund, quiet } = await rescueTower();
  await fund(2_000_000n);
  const { view, trigger, rescues } = await armed(
    { anchored: true, rates: [0] },
    { policy: "immediate" },
  );
  expect(view.feeCeiling).toBeGreaterThan(3000);
  expect(view.withdrawalNotice).toContain("belfry rescue stand-down");
  Object.assign(relay, { estimate: 600, leastRate: 600 });
  chain.mine([trigger]);
  for (let blocks = 0; !chain.mempool.has(rescues[0].txid); blocks++) {
    expect(blocks).toBeLessThan(view.lockBlocks / 2);
    chain.mineEmpty(1);
    await quiet();
  }
});

test("blocks that pass a rescue over at its ceiling warn without an estimate, and its budget can be raised", async () => {
  const { chain, owner, hook, armed, fund, until, quiet } = await rescueTower();
  await fund(2_000_000n);
  const rescue = await armed(
    { anchored: true, rates: [0], lockBlocks: 432 },
    { policy: "immediate", budget: 400 },
  );
  chain.mine([rescue.trigger]);
  const { fee } = await rescue.opening(({ fee }) => fee);
  for (let blocks = 0; blocks < 12 && !hook.types.includes("rescue.endangered"); blocks++) {
    chain.mineEmpty(1);
    await quiet();
  }
  expect(hook.bodies.find(({ type }) => type === "rescue.endangered").summary.body).toMatch(
    /budget/,
  );
  const [alert] = (await owner.get("vault-alerts?status=active")).alerts;
  expect(alert.rescue).toMatchObject({ budget: "400", danger: expect.any(String) });
  await owner.ok("PATCH", `rescues/${rescue.id}`, { budget: 500_000 });
  chain.mineEmpty(1);
  await until(async () => Number((await rescue.read()).opening.fee) > Math.max(Number(fee), 400));
});

test.each([
  [4 * MINUTE, 0],
  [6 * MINUTE, 1],
])(
  "a phone that acknowledged %i ms before the opening rings once, and has %i open alerts",
  async (lead, open) => {
    const { chain, phone, pass, settle } = await rescueTower();
    const vault = await phone.watch(chain.newVault());
    await phone.acknowledge(vault);
    await pass(lead);
    chain.broadcast(vault.trigger);
    await phone.nextPush();
    await settle();
    expect(await phone.notifications()).toHaveLength(open);
    await pass(7 * 60 * MINUTE);
    expect(phone.pushes).toHaveLength(1 + open);
  },
);
