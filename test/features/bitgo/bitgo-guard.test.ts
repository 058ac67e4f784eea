import { createHmac } from "node:crypto";
import { expect, test } from "vitest";
import { idOf } from "../../../src/features/bitgo/ids.ts";
import { DAY, MINUTE } from "../../../src/lib/clock.ts";
import { AS_TBTC } from "../../../testkit/bitgo.ts";
import { OTHER_TBTC, PAYEE_TBTC } from "../../../testkit/bitgo-team.ts";
import { guardBitcoin, guardedTower, OTHER, scriptOf, to } from "../../../testkit/guarded.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

const pathOf = ({ id }) => `v2/tbtc/wallet/${idOf("wallet", id)}`;
const DENY = { type: "deny" };

test("a policy rule that Belfry could not enforce is refused, and no edit loosens one at once", async () => {
  const world = await guardedTower(Array(3).fill(100_000n), AS_TBTC);
  const { owner, ann, wallet, clock } = world;
  const send = (method, body, target = wallet) =>
    owner.call(method, `${pathOf(target)}/policy/rule`, body);
  const rules = async () => (await owner.get(pathOf(wallet))).admin.policy.rules;

  const limit = (more, action = DENY) => ({
    id: "limit",
    type: "velocityLimit",
    condition: { amountString: "5000", timeWindow: 0, ...more },
    action,
  });
  const list = (type, condition, action = DENY) => ({ id: type, type, condition, action });
  const refused = [
    [limit({ groupTags: ["0".repeat(32)] }), /has no tags/],
    [limit({ startDateReset: true }), /startDateReset/],
    [limit({ timeWindow: 5 }), /at least 60 seconds/],
    [limit({ amountString: undefined }), /amountString: is missing/],
    [limit({ amountString: "1.5" }), /whole number of satoshis/],
    [limit({ url: "https://example.com" }), /no meaning with the type/],
    [limit({}, { type: "getApproval", userIds: ["0".repeat(32)] }), /same approvers/],
    [limit({}, { type: "getVideoApproval" }), /action.type: must be one of/],
    [{ ...limit(), coin: "tltc" }, /only tbtc/],
    [{ ...limit(), lockDate: "2031-01-01" }, /not known: lockDate/],
    [
      list("advancedWhitelist", { add: { type: "walletId", item: "0".repeat(32) } }),
      /only addresses/,
    ],
    [
      list("coinAddressBlacklist", { addresses: [PAYEE_TBTC, OTHER.address] }),
      /not an address of tbtc/,
    ],
  ];
  for (const [body, reason] of refused)
    expect(await send("POST", body)).toMatchObject({
      status: 400,
      body: { error: expect.stringMatching(reason) },
    });
  expect([await rules(), (await owner.get("address-books")).books]).toEqual([[], []]);

  // An id is the wallet's own, and survives an edit in the dashboard.
  const twice = await Promise.all([send("POST", limit()), send("POST", limit())]);
  expect(twice.map(({ body }) => body.name).sort()).toEqual(["Conflict", undefined]);
  const second = await guardBitcoin(world, "Second");
  expect((await send("PUT", limit(), second)).status).toBe(200);
  const [{ id }] = (await owner.get("rules")).rules;
  await owner.ok("PUT", `rules/${id}`, {
    type: "amount",
    limit: "4000",
    action: "deny",
    guardedWalletId: wallet.id,
  });
  const [shown] = await rules();
  expect(shown).toMatchObject({ id: "limit", condition: { amountString: "4000", timeWindow: 0 } });
  expect((await send("PUT", shown)).status).toBe(200);
  expect((await wallet.pay(to(4000))).state).toBe("denied");

  // A blacklist binds at once. An address leaves it by the delay, unless it is listed again.
  const blocked = (condition) => list("coinAddressBlacklist", condition);
  expect((await send("POST", blocked({ addresses: [PAYEE_TBTC, OTHER_TBTC] }))).status).toBe(200);
  expect((await wallet.pay(to(1000))).state).toBe("denied");
  const cleared = await send("PUT", blocked({ addresses: [] }));
  expect([cleared.status, cleared.body.pendingApprovalIds.length]).toEqual([202, 2]);
  for (const _ of [1, 2])
    expect((await send("PUT", blocked({ add: OTHER_TBTC }))).status).toBe(200);
  expect((await send("PUT", { ...blocked({}), type: "coinAddressWhitelist" })).body.error).toMatch(
    /cannot change its type/,
  );
  expect((await rules())[1].condition.addresses).toHaveLength(2);
  clock.advance(2 * DAY);
  await world.until(async () => (await rules())[1].condition.addresses.length === 1);
  expect((await rules())[1].condition.addresses).toEqual([OTHER_TBTC]);

  // A new whitelist does not inherit the entries of a deleted one with the same id.
  const approve = ({ body }) =>
    ann.ok("PUT", `v2/pendingapprovals/${body.id}`, { state: "approved" });
  const allowed = (condition) => list("coinAddressWhitelist", condition);
  await approve(await send("POST", allowed({ add: PAYEE_TBTC })));
  await approve(await send("DELETE", { id: "coinAddressWhitelist" }));
  expect((await send("POST", allowed({}))).body.admin.policy.rules[2].condition).toEqual({
    addresses: [],
  });
  const asked = await send("PUT", allowed({ add: PAYEE_TBTC }));
  await send("PUT", allowed({ remove: PAYEE_TBTC }));
  expect((await owner.get(`v2/pendingapprovals/${asked.body.id}`)).state).toBe("rejected");

  // What belongs to the whole workspace shows in each wallet, and is not one wallet's to change.
  await owner.post("rules", { type: "every", action: "delay", delayMs: MINUTE });
  const shared = (await rules()).at(-1);
  expect(shared).toMatchObject({
    type: "allTx",
    scope: "enterprise",
    action: { type: "delay", seconds: 60 },
  });
  expect((await send("DELETE", { id: shared.id })).body.error).toMatch(/binds every wallet/);
  await owner.ok("PATCH", "cosigner", { maxFeeRate: 900 });
  await send("DELETE", { id: "limit" }, second);
  const waiting = async (query) =>
    (await owner.get(`v2/pendingapprovals?${query}`)).pendingApprovals.map(
      ({ scope, info }) => `${scope} ${info.type}`,
    );
  expect(await waiting("")).toEqual(["wallet policyRuleRequest", "enterprise genericRequest"]);
  expect(await waiting(`walletId=${idOf("wallet", wallet.id)}`)).toEqual([]);

  // No rule can use the book of send labels.
  const enterpriseId = idOf("enterprise", owner.workspaceId);
  await owner.post("v2/sendlabels", {
    coin: "tbtc",
    address: PAYEE_TBTC,
    enterpriseId,
    label: "Friend",
  });
  const { id: bookId } = (await owner.get("address-books")).books.at(-1);
  expect(
    (await owner.call("POST", "rules", { type: "allow_list", bookId, action: "deny" })).body.error,
  ).toMatch(/of the kind label/);
});

test("a BitGo webhook waits for its confirmations, is retried, and hears of nothing else", async () => {
  const world = await guardedTower([], { ...AS_TBTC, allowPrivateTargets: false });
  const { owner, ann, wallet, chain } = world;
  const [deep, failures, blocks] = await Promise.all([1, 2, 3].map(() => started(new Hook())));
  const path = `${pathOf(wallet)}/webhooks`;
  const add = (body, by = owner) =>
    by.call("POST", path, { type: "transfer", url: deep.target, ...body });

  expect((await add({}, ann)).body.name).toBe("PrivateTarget");
  expect((await add({ url: "ntfy://topic" })).body.error).toMatch(/must begin with http/);
  expect((await add({ type: "block" })).status).toBe(400);
  expect((await add({ type: "address_confirmation" })).status).toBe(501);
  await add({ numConfirmations: 2 });
  await add({ url: failures.target, listenToFailureStates: true });
  await add({ url: blocks.target, type: "pendingapproval" });
  await owner.post("v2/tbtc/webhooks", { type: "block", url: blocks.target, numConfirmations: 2 });
  const { secret } = await owner.post("v2/webhook/secret");
  // The owner's webhooks may be at private addresses, so no other admin may learn their secret.
  world.clock.advance(5 * MINUTE);
  expect((await ann.call("POST", "v2/webhook/secret")).status).toBe(403);

  const second = await guardBitcoin(world, "Second");
  const script = scriptOf(await wallet.address());
  const gift = chain.pay(script, 7000n);
  deep.fault = "refuse";
  chain.mine([gift, chain.pay(scriptOf(await second.address()), 9000n)]);
  await owner.post(`${second.path}/freeze`);
  await owner.post(`${second.path}/unfreeze`);
  await world.settle();
  expect([deep.tries, blocks.tries]).toEqual([0, 0]);
  expect(failures.bodies).toMatchObject([
    { hash: gift.txid, state: "confirmed", transferType: "receive", value: 7000 },
  ]);

  chain.mine();
  await world.until(() => deep.tries > 0);
  deep.fault = undefined;
  await world.until(() => deep.bodies.length > 0, 5000);
  await world.settle();
  expect(deep.bodies).toEqual(failures.bodies);
  const [{ headers, body }] = deep.received;
  expect(headers["x-signature-sha256"]).toBe(
    createHmac("sha256", secret).update(body).digest("hex"),
  );
  const { events } = await owner.get("events?types=block.connected&after=0");
  expect(blocks.bodies.map(({ hash }) => hash)).toEqual([events.at(-2).data.hash]);

  const doomed = chain.pay(script, 3000n);
  chain.broadcast(doomed);
  await world.until(() => failures.bodies.length === 2);
  chain.evict(doomed);
  await world.until(() => failures.bodies.length === 3, 5000);
  expect(failures.bodies.slice(1).map(({ hash, state }) => [hash, state])).toEqual([
    [doomed.txid, "unconfirmed"],
    [doomed.txid, "removed"],
  ]);
});
