import { expect, test } from "vitest";
import { DAY, HOUR } from "../../../src/lib/clock.ts";
import { COSIGNING, gather, guardedTower, OTHER, PAYEE, to } from "../../../testkit/guarded.ts";
import { startTower } from "../../../testkit/tower.ts";

const limitOf = (limit) => ({ type: "amount", limit: String(limit), action: "deny" });

async function outwait(world) {
  world.clock.advance(3 * DAY);
  await world.until(async () => (await world.owner.get("approvals?state=pending")).count === 0);
}

test("a later change ends the one that waits for the same thing, and no other", async () => {
  const world = await guardedTower([]);
  const { owner, ann, ben, sam, heard } = world;
  const rules = [];
  for (let n = 0; n < 3; n++) rules.push(`rules/${(await owner.post("rules", limitOf(500))).id}`);
  const book = await owner.post("address-books", { name: "Thieves", kind: "block" });
  const entries = `address-books/${book.id}/entries`;
  await owner.post(entries, { address: OTHER.address, label: "Mallory" });
  const [entry] = (await owner.get(`address-books/${book.id}`)).entries;
  const setting = (body) => ["PATCH", "cosigner", body];
  const pairs = [
    [
      ["PUT", rules[0], limitOf(50_000)],
      ["PUT", rules[0], limitOf(100)],
    ],
    [
      ["DELETE", rules[1]],
      ["PUT", rules[1], limitOf(500)],
    ],
    [
      ["PUT", rules[2], limitOf(50_000)],
      ["PUT", rules[2], limitOf(600)],
    ],
    [setting({ maxFeeSats: 9_000_000 }), setting({ maxFeeSats: 1000 })],
    [setting({ changeDelayMs: HOUR }), setting({ changeDelayMs: 60 * HOUR })],
    [
      ["DELETE", `${entries}/${entry.id}`],
      ["POST", entries, { address: OTHER.address }],
    ],
    [
      ["POST", "approvers", { email: sam.email }],
      ["DELETE", `approvers/${sam.accountId}`],
    ],
    [
      ["DELETE", `approvers/${ben.accountId}`],
      ["POST", "approvers", { email: ben.email }],
    ],
  ];
  await owner.ok(...setting({ maxFeeRate: 900 }));
  for (const [earlier, later] of pairs) {
    const { id, summary } = (await owner.ok(...earlier)).approval;
    expect((await owner.get("rules")).pending.at(-1)).toMatchObject({ id, overtaken: false });
    expect((await ann.ok(...later)).ended).toEqual([{ approvalId: id, summary }]);
    expect(await owner.get(`approvals/${id}`)).toMatchObject({
      state: "cancelled",
      reason: expect.stringContaining(`A later change by ${ann.email}`),
    });
  }
  await outwait(world);
  expect((await owner.get("rules")).rules.map(({ limit }) => limit)).toEqual(["100", "500", "600"]);
  expect(await owner.get("cosigner")).toMatchObject({
    maxFeeSats: 1000,
    maxFeeRate: 900,
    changeDelayMs: 60 * HOUR,
  });
  expect((await owner.get(`address-books/${book.id}`)).entries).toMatchObject([
    { label: "Mallory" },
  ]);
  expect((await owner.get("approvers")).approvers).toHaveLength(2);
  await world.until(() => heard("approval.closed").length === pairs.length);

  const removal = (await owner.ok("DELETE", `approvers/${ben.accountId}`)).approval;
  expect((await ben.call("POST", "approvers", { email: ben.email })).status).toBe(409);
  expect((await owner.get(`approvals/${removal.id}`)).state).toBe("pending");
});

test("a loosening that an earlier release left waiting behind a later change never applies", async () => {
  const world = await guardedTower([]);
  const { owner, ann, tower } = world;
  const [first, second] = [
    await owner.post("rules", limitOf(500)),
    await owner.post("rules", limitOf(500)),
  ];
  const book = `address-books/${(await owner.post("address-books", { name: "Suppliers" })).id}`;
  const list = (label) => owner.post(`${book}/entries`, { address: PAYEE.address, label });
  /** Earlier releases stored the same rows, but cancelled none. */
  const revive = () =>
    tower.store.write(({ db }) =>
      db
        .updateTable("approvals")
        .set({ state: "pending", reason: null })
        .where("state", "=", "cancelled")
        .execute(),
    );
  await owner.ok("PATCH", "cosigner", { maxFeeRate: 400 });
  await owner.ok("PATCH", "cosigner", { maxFeeRate: 900 });
  for (const limit of [50_000, 100]) await owner.ok("PUT", `rules/${first.id}`, limitOf(limit));
  for (const maxFeeSats of [9_000_000, 1000]) await owner.ok("PATCH", "cosigner", { maxFeeSats });
  await owner.ok("PUT", `rules/${second.id}`, limitOf(50_000));
  await ann.post(
    `approvals/${(await owner.ok("PUT", `rules/${second.id}`, limitOf(600))).approval.id}/approve`,
  );
  await ann.post(`approvals/${(await list("One")).approval.id}/approve`);
  const [entry] = (await owner.get(book)).entries;
  const entries = (work) => tower.store.write(({ db }) => work(db).execute());
  const row = await tower.store.db.selectFrom("address_entries").selectAll().executeTakeFirst();
  await entries((db) => db.deleteFrom("address_entries"));
  await list("Two");
  await entries((db) => db.insertInto("address_entries").values(row));
  await owner.ok("DELETE", `${book}/entries/${entry.id}`);
  await revive();

  const { pending } = await owner.get("rules");
  expect(pending.map(({ overtaken }) => overtaken)).toEqual([false, true, true, true, true]);
  expect((await ann.post(`approvals/${pending[1].id}/approve`)).state).toBe("cancelled");
  await outwait(world);
  expect((await owner.get("rules")).rules.map(({ limit }) => limit)).toEqual(["100", "600"]);
  expect(await owner.get("cosigner")).toMatchObject({ maxFeeSats: 1000, maxFeeRate: 900 });
  expect((await owner.get(book)).entries).toEqual([]);
});

test("a rule says when there are too few approvers for it, also once one has left", async () => {
  const { owner, ann, ben } = await guardedTower([]);
  const ask = (approvals) => owner.post("rules", { type: "every", action: "approve", approvals });
  expect((await ask(1)).warning).toBeUndefined();
  expect((await ask(2)).warning).toMatch(/cannot be reached for a spend that an approver makes/);
  expect((await ask(3)).warning).toMatch(/3 approvals, and the workspace has 2 approvers.*expire/);
  const { approval } = await owner.ok("DELETE", `approvers/${ann.accountId}`);
  expect(approval.summary[2]).toMatch(/^Rule 2 would then be short.*has 1 approver\./);
  await ben.ok("DELETE", `members/${ben.accountId}`);
  expect((await owner.get("rules")).rules[1].warning).toMatch(/has 1 approver\..*expire/);
});

test("a quorum out of reach is named to whoever edits the rule, and on the spend that it strands", async () => {
  const { owner, ann, sam, wallet, heard, until } = await guardedTower([300_000n, 300_000n]);
  const asking = (approvals) => ({ type: "every", action: "approve", approvals });
  const { id } = await owner.post("rules", asking(1));
  expect(await owner.ok("PUT", `rules/${id}`, asking(2))).toMatchObject({
    applied: true,
    warning: expect.stringContaining("cannot be reached for a spend that an approver makes"),
  });
  expect((await wallet.pay(to(10_000), sam)).waiting).not.toHaveProperty("warning");
  const { waiting, approvalId } = await wallet.pay(to(10_000), ann);
  expect(waiting.warning).toContain("it needs 2 approvals, and 1 approver may give one");
  expect((await owner.get(`approvals/${approvalId}`)).warning).toBe(waiting.warning);
  await until(() =>
    heard("spend.waiting").some(({ data }) => data.remark.includes(waiting.warning)),
  );
});

test("a pending change says who may reject it", async () => {
  const { owner, ann, ben, sam } = await guardedTower([]);
  await owner.ok("DELETE", `approvers/${ben.accountId}`);
  const mayReject = async (member) => (await member.get("rules")).pending[0].mayReject;
  expect(await Promise.all([owner, ann, ben, sam].map(mayReject))).toEqual([
    true,
    true,
    false,
    false,
  ]);
});

test("before there is a wallet an allow-list's entry does not wait, and lengths are exact", async () => {
  const world = await startTower({ ...COSIGNING, settled: false });
  const { owner } = await gather(world);
  const { id } = await owner.post("address-books", { name: "Suppliers" });
  expect(await owner.post(`address-books/${id}/entries`, { address: PAYEE.address })).toEqual({
    applied: true,
    approval: null,
  });
  const times = {
    type: "velocity",
    windowMs: 84 * HOUR,
    action: "delay",
    delayMs: 2.5 * HOUR + 1500,
  };
  expect((await owner.post("rules", { ...limitOf(100_000_000), ...times })).description).toBe(
    "Delay by 2 hours 30 minutes 1.5 seconds spending beyond 1 BTC in 3 days 12 hours.",
  );
});
