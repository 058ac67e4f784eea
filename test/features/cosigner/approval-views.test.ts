import { expect, test } from "vitest";
import { guardBitcoin, guardedTower, PAYEE, to } from "../../../testkit/guarded.ts";
import { Oracle } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

const ASK_TWO = { type: "every", action: "approve", approvals: 2 };

/** Puts the payee into a new book, with whatever approval that takes. */
async function label({ owner, ann }, book, text) {
  const { id } = await owner.post("address-books", book);
  const entry = { address: PAYEE.address, network: "regtest", label: text };
  const { approval } = await owner.post(`address-books/${id}/entries`, entry);
  if (approval) await ann.post(`approvals/${approval.id}/approve`);
}

test("an approver is told what a speed-up or a cancellation replaces, and whom it pays", async () => {
  const world = await guardedTower();
  const { owner, ann, sam, wallet } = world;
  await label(world, { name: "Suppliers" }, "Acme\nLtd");
  const known = "The allow-list “Suppliers” calls it “Acme Ltd”.";
  const first = await wallet.reaches(await wallet.pay(to(100_000)), "broadcast");
  expect(first.summary[0]).toBe(`Pay 0.001 BTC to ${PAYEE.address}. ${known}`);
  await owner.post("rules", ASK_TWO);
  async function request(verb) {
    const { body } = await wallet.submit(await sam.post(`spends/1/${verb}`, { feeRate: 10 }));
    const fees = [first, body].map(({ fee }) => (fee.amount / 1e8).toFixed(8).replace(/0+$/, ""));
    const feeLine = `The fee goes from ${fees[0]} BTC to ${fees[1]} BTC.`;
    return { feeLine, ...(await ann.get(`approvals/${body.approvalId}`)) };
  }

  const faster = await request("speed-up");
  expect(faster.spend).toMatchObject({ kind: "speed_up", replacesId: 1 });
  expect(faster.summary.slice(0, -1)).toEqual([
    "This speeds up spend 1. It is no second payment: only one of them can confirm.",
    "The recipients and their amounts stay the same.",
    faster.feeLine,
    first.summary[0],
  ]);
  await ann.post(`approvals/${faster.id}/approve`);
  const granted = await world.until(() =>
    world.heard("approval.granted").find(({ data }) => data.spendId === faster.spend.id),
  );
  expect(granted.summary.body).toContain(faster.summary.join("\n"));
  await ann.post(`approvals/${faster.id}/reject`);

  const undo = await request("cancel");
  expect(undo.summary.slice(0, -1)).toEqual([
    "This cancels spend 1, unless that confirms first.",
    `It stops the payment of 0.001 BTC to ${PAYEE.address}. ${known}`,
    undo.feeLine,
    "Pay nobody. The coins stay in the wallet.",
  ]);
});

test("a label that one admin put into a block-list does not pass for an approved one", async () => {
  const world = await guardedTower();
  await label(world, { name: "Suppliers", kind: "block" }, "Acme");
  const { summary } = await world.wallet.build(to(100_000));
  expect(summary[0]).toContain("The block-list “Suppliers” calls it “Acme”.");
});

test("a waiting spend counts its approvals, and mayReject says who can end it", async () => {
  const { owner, ann, sam, wallet } = await guardedTower();
  await owner.post("rules", ASK_TWO);
  const { id, approvalId, waiting } = await wallet.pay(to(100_000), owner);
  expect(waiting).toEqual({ needed: 2, approvedBy: [], readyAt: null });
  const path = `approvals/${approvalId}`;
  await ann.post(`${path}/approve`);
  expect((await sam.get(`spends/${id}`)).waiting.approvedBy).toEqual([ann.email]);

  const offers = await Promise.all([owner, ann, sam].map((member) => member.get(path)));
  expect(offers.map(({ mayReject }) => mayReject)).toEqual([true, true, false]);
  expect((await sam.call("POST", `${path}/reject`)).status).toBe(403);
  expect(await ann.post(`${path}/reject`)).toMatchObject({ state: "rejected", mayReject: false });
  expect((await sam.get(`spends/${id}`)).waiting).toBeNull();

  const removal = (await owner.call("DELETE", `approvers/${ann.accountId}`)).body.approval;
  expect((await ann.get(`approvals/${removal.id}`)).mayReject).toBe(false);
  expect((await ann.call("POST", `approvals/${removal.id}/reject`)).status).toBe(403);
});

test("a spend that a rule denies at its last approval reads as denied", async () => {
  const world = await guardedTower();
  const { owner, ann, wallet } = world;
  await owner.post("rules", { ...ASK_TWO, approvals: 1 });
  await owner.post("rules", {
    type: "velocity",
    limit: "150000",
    windowMs: 86_400_000,
    action: "deny",
  });
  const { approvalId } = await wallet.pay(to(100_000));
  const other = await guardBitcoin(world, "Other");
  await world.fund([1_000_000n], other);
  await ann.post(`approvals/${(await other.pay(to(100_000))).approvalId}/approve`);
  expect(await ann.post(`approvals/${approvalId}/approve`)).toMatchObject({ state: "denied" });
});

test("a rule's webhook can tell a speed-up from a second payment", async () => {
  const { owner, sam, wallet } = await guardedTower();
  const first = await wallet.reaches(await wallet.pay(to(100_000)), "broadcast");
  const judge = await started(new Oracle());
  await owner.post("rules", { type: "webhook", url: judge.target, action: "deny" });
  await wallet.submit(await sam.post(`spends/${first.id}/speed-up`, { feeRate: 10 }));
  expect(judge.bodies[0]).toMatchObject({ replacesId: first.id });
});
