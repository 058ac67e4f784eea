import { createPublicKey, verify } from "node:crypto";
import { expect, test } from "vitest";
import { isAsStrict } from "../../../src/features/cosigner/rules.ts";
import { DAY, HOUR } from "../../../src/lib/clock.ts";
import { invite, signUp, withKey } from "../../../testkit/api.ts";
import { guardBitcoin, guardedTower, OTHER, PAYEE, to } from "../../../testkit/guarded.ts";
import { Hook, Oracle } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

const COINS = Array(6).fill(1_000_000n);
const refusal = (status, error) => ({ status, body: { error: expect.stringMatching(error) } });
const approve = (client, id, body = {}) => client.call("POST", `approvals/${id}/approve`, body);
const stateOf = async (client, { id }) => (await client.get(`approvals/${id}`)).state;

test("an allow-list's new entry waits, a block-list's binds at once, and a dry run explains each rule", async () => {
  const world = await guardedTower(COINS);
  const { owner, sam, wallet } = world;
  const suppliers = await owner.post("address-books", { name: "Suppliers" });
  const thieves = await owner.post("address-books", { name: "Thieves", kind: "block" });
  await owner.post("rules", {
    type: "allow_list",
    bookId: suppliers.id,
    action: "approve",
    approvals: 1,
  });
  await owner.post("rules", { type: "block_list", bookId: thieves.id, action: "deny" });
  await owner.post("rules", {
    type: "amount",
    limit: "500000",
    action: "delay",
    delayMs: HOUR,
    guardedWalletId: wallet.id,
  });
  const add = ({ id }, address) => owner.call("POST", `address-books/${id}/entries`, { address });
  expect((await add(suppliers, PAYEE.address)).status).toBe(202);
  expect((await add(thieves, OTHER.address.toUpperCase())).status).toBe(200);
  expect(await add(thieves, "bc1qnope")).toMatchObject(refusal(400, /not an address on regtest/));
  expect((await owner.get(`address-books/${suppliers.id}`)).entries).toMatchObject([
    { id: null, address: PAYEE.address },
  ]);

  const dry = async (order) => (await sam.post(`${wallet.path}/dry-run`, order)).verdict;
  const verdict = await dry(to(500_000));
  expect(verdict).toMatchObject({ outcome: "wait", approvals: 1, delayMs: HOUR });
  expect(verdict.checks.map(({ result, why }) => `${result}: ${why}`)).toEqual([
    "pass: It pays 380 sats for 190 vB.",
    `approve: ${PAYEE.address} is not in the book.`,
    "pass: No recipient is in the book.",
    "delay: It spends 0.0050038 BTC.",
  ]);
  expect((await owner.get("spends")).count).toBe(0);
  expect((await wallet.pay(to(1000, OTHER))).state).toBe("denied");

  world.clock.advance(2 * DAY);
  await world.until(async () => (await dry(to(1000))).outcome === "sign");
  const [entry] = (await owner.get(`address-books/${thieves.id}`)).entries;
  expect(
    (await owner.call("DELETE", `address-books/${thieves.id}/entries/${entry.id}`)).status,
  ).toBe(202);
  expect(await owner.call("DELETE", `address-books/${thieves.id}`)).toMatchObject(
    refusal(409, /names this book/),
  );

  const large = await wallet.pay(to(600_000));
  expect(large.state).toBe("waiting");
  await world.stop();
  await world.start();
  world.clock.advance(HOUR);
  expect(
    (await wallet.reaches(large, "broadcast")).signedAt - large.createdAt,
  ).toBeGreaterThanOrEqual(HOUR);
});

test("an approval takes other approvers, is bound to its transaction, expires, and is judged again at signing", async () => {
  const world = await guardedTower(COINS);
  const { owner, ann, ben, sam, wallet, heard } = world;
  await owner.post("rules", { type: "every", action: "approve", approvals: 2 });

  const annsOwn = await wallet.pay(to(1000), ann);
  const annsKey = withKey(world, (await ann.post("keys")).apiKey);
  for (const client of [ann, annsKey])
    expect(await approve(client, annsOwn.approvalId)).toMatchObject(
      refusal(403, /their own request/),
    );
  expect(await approve(owner, annsOwn.approvalId)).toMatchObject(refusal(403, /not an approver/));
  expect((await sam.call("POST", `approvals/${annsOwn.approvalId}/reject`)).status).toBe(403);
  await ben.post(`approvals/${annsOwn.approvalId}/reject`, { reason: "Who is this?" });
  expect(await owner.get(`spends/${annsOwn.id}`)).toMatchObject({
    state: "rejected",
    error: expect.stringContaining("Who is this?"),
  });
  const builtByAnn = (await wallet.submit(await wallet.build(to(1000), ann))).body;
  expect((await approve(ann, builtByAnn.approvalId)).status).toBe(403);

  const spend = await wallet.pay(to(2000));
  expect(await approve(ann, spend.approvalId, { digest: annsOwn.digest })).toMatchObject({
    status: 409,
    body: { code: "WRONG_TRANSACTION" },
  });
  await Promise.all([approve(ann, spend.approvalId), approve(ann, spend.approvalId)]);
  expect(await owner.get(`approvals/${spend.approvalId}`)).toMatchObject({
    state: "pending",
    approvedBy: [ann.email],
    summary: spend.summary,
  });
  expect((await approve(ben, spend.approvalId, { digest: spend.digest })).body.state).toBe(
    "approved",
  );
  await wallet.reaches(spend, "broadcast");

  // Both were under the limit when they were asked for.
  await owner.post("rules", { type: "velocity", limit: "150000", windowMs: DAY, action: "deny" });
  const pair = [await wallet.pay(to(100_000)), await wallet.pay(to(100_000))];
  await Promise.all(
    pair.flatMap(({ approvalId }) => [approve(ann, approvalId), approve(ben, approvalId)]),
  );
  const signed = await Promise.all(
    pair.map(async ({ id }) => (await owner.get(`spends/${id}`)).state === "denied"),
  );
  expect(signed.sort()).toEqual([false, true]);
  await world.until(() => heard("spend.denied").length === 1);

  world.clock.advance(DAY);
  expect(await approve(ben, builtByAnn.approvalId)).toMatchObject(refusal(409, /expired/));
  await wallet.reaches(builtByAnn, "expired");
});

test("a webhook's objection takes the rule's action, and its failure denies", async () => {
  const world = await guardedTower(COINS);
  const { owner, ann, wallet } = world;
  const judge = await started(new Oracle());
  const rule = await owner.post("rules", {
    type: "webhook",
    url: `${judge.target}?token=hush`,
    action: "approve",
    approvals: 1,
  });
  expect(JSON.stringify([rule, await owner.get("audit-log")])).not.toContain("hush");

  const allowed = await wallet.pay(to(1000));
  expect(allowed.signedAt).not.toBeNull();
  const [{ headers, body }] = judge.received;
  expect(JSON.parse(body)).toMatchObject({
    dryRun: false,
    digest: allowed.digest,
    payments: [{ to: PAYEE.address, amount: "1000" }],
  });
  const signed = Buffer.from(`${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`);
  const x = Buffer.from(
    (await owner.get("webhooks/signing-key")).publicKey.replace("whpk_", ""),
    "base64",
  ).toString("base64url");
  const key = createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" });
  expect(
    verify(null, signed, key, Buffer.from(headers["webhook-signature"].slice(4), "base64")),
  ).toBe(true);

  judge.says({ verdict: "deny", reason: "New payee" });
  const doubted = await wallet.pay(to(1000));
  expect(doubted).toMatchObject({
    state: "waiting",
    reasons: [{ why: "The webhook objects: “New payee”" }],
  });
  for (const [status, reply] of [
    [500, { verdict: "allow" }],
    [200, {}],
    [302, { verdict: "allow" }],
  ]) {
    judge.says(reply, status);
    expect(await wallet.pay(to(1000))).toMatchObject({
      state: "denied",
      error: expect.stringContaining("gave no verdict"),
    });
  }
  await judge.stop();
  await approve(ann, doubted.approvalId);
  expect((await owner.get(`spends/${doubted.id}`)).state).toBe("denied");
});

test("one stolen admin login loosens nothing unheard, by any road", async () => {
  const world = await guardedTower(COINS);
  const { owner, ann: thief, ben, wallet, heard, channel } = world;
  const limit = { type: "amount", limit: "10000", action: "approve", approvals: 1 };
  const rule = await owner.post("rules", limit);
  const quiet = await started(new Hook());
  await owner.post("webhooks", { url: quiet.target, events: ["webhook.test"] });

  const puppets = [await signUp(world, "puppet"), await signUp(world, "muppet")];
  const first = await invite(thief, puppets[0], "admin");
  const second = await invite(first, puppets[1], "admin");
  for (const puppet of [first, second]) {
    const { approvalId } = await wallet.pay(to(900_000), puppet);
    expect(await approve(thief, approvalId)).toMatchObject(refusal(403, /through you/));
  }
  const attempts = [
    ["DELETE", `rules/${rule.id}`],
    ["PUT", `rules/${rule.id}`, { ...limit, limit: "10001" }],
    ["POST", "approvers", { email: puppets[0].email }],
    ["DELETE", `approvers/${ben.accountId}`],
    ["PATCH", "cosigner", { changeDelayMs: 60_000, maxFeeSats: 1 }],
  ];
  const waiting = [];
  for (const attempt of attempts) {
    const { status, body } = await thief.call(...attempt);
    expect([status, body.applied]).toEqual([202, false]);
    for (const client of [thief, first])
      expect((await approve(client, body.approval.id)).status).toBe(403);
    waiting.push(body.approval);
  }
  expect(await thief.call("DELETE", `members/${ben.accountId}`)).toMatchObject(
    refusal(409, /is an approver/),
  );
  expect((await thief.call("PUT", `members/${ben.accountId}`, { role: "viewer" })).status).toBe(
    409,
  );
  expect((await ben.call("POST", `approvals/${waiting[3].id}/reject`)).status).toBe(403);
  expect((await owner.get("rules")).rules).toEqual([rule]);
  const told = () => quiet.types.filter((type) => type === "guard.loosening");
  await world.until(() => told().length === 5 && heard("guard.exposed").length === 2);

  await owner.ok("DELETE", `webhooks/${channel.id}`);
  const farewell = heard("guard.exposed").at(-1);
  expect(farewell.summary.title).toContain("is being removed");
  await fetch(farewell.freezeUrl, { method: "POST" });
  expect((await owner.get("spends?state=waiting")).count).toBe(0);
  expect((await owner.get("approvals?state=pending")).approvals).toMatchObject([
    { id: waiting[3].id },
  ]);
  expect(await thief.call("POST", `${wallet.path}/spends`, to(1000))).toMatchObject({
    status: 403,
    body: { code: "FROZEN" },
  });
});

test("after a freeze, a thief's puppet gains nothing by waiting, and cannot keep the thief an approver", async () => {
  const world = await guardedTower([]);
  const { owner, ann: thief, ben, heard, channel } = world;
  await owner.post("rules", { type: "every", action: "approve", approvals: 2 });
  const puppet = await invite(thief, await signUp(world, "puppet"), "admin");
  await fetch((await world.until(() => heard("guard.exposed")[0])).freezeUrl, { method: "POST" });
  await ben.post("cosigner/unfreeze");
  world.clock.advance(3 * DAY);
  await world.until(async () => (await owner.get("cosigner")).frozenAt === null);
  const { approval } = await puppet.ok("DELETE", "rules/1");
  expect(await approve(thief, approval.id)).toMatchObject(refusal(403, /through you/));

  const removal = (await owner.ok("DELETE", `approvers/${thief.accountId}`)).approval;
  expect((await puppet.call("POST", `approvals/${removal.id}/reject`)).status).toBe(403);
  expect((await approve(ben, removal.id)).body.state).toBe("approved");

  await owner.post(`webhooks/${channel.id}/rotate-secret`);
  await owner.ok("PATCH", `webhooks/${channel.id}`, { events: ["webhook.test"] });
  await owner.ok("DELETE", `members/${thief.accountId}`);
  await world.until(() => heard("guard.exposed").length === 4);
});

test("a loosening goes through by approval or by time, and a tightening at once", async () => {
  const world = await guardedTower([]);
  const { owner, ann, ben, sam } = world;
  const limit = { type: "amount", limit: "10000", action: "approve", approvals: 2 };
  const { id } = await owner.post("rules", limit);
  const put = (changes) => owner.ok("PUT", `rules/${id}`, { ...limit, ...changes });
  const current = async () => (await owner.get("rules")).rules[0]?.limit;
  expect(await put({ limit: "9000" })).toEqual({ applied: true, approval: null });

  const { approval } = await put({ limit: "50000" });
  expect((await put({ limit: "50000" })).approval.id).toBe(approval.id);
  expect(approval.summary[1]).toBe(
    "By: Ask 2 approvers about a spend of more than 0.0005 BTC. (Every wallet)",
  );
  await approve(ann, approval.id);
  expect(await current()).toBe("9000");
  await approve(ben, approval.id);
  expect(await current()).toBe("50000");

  const vetoed = (await put({ limit: "60000" })).approval;
  const promotion = (await owner.post("approvers", { email: sam.email })).approval;
  await ben.post(`approvals/${vetoed.id}/reject`);
  world.clock.advance(2 * DAY - HOUR);
  await world.polls(1);
  expect(await stateOf(owner, promotion)).toBe("pending");
  world.clock.advance(HOUR);
  await world.until(async () => (await owner.get("approvers")).approvers.length === 3);
  expect([await stateOf(owner, vetoed), await current()]).toEqual(["rejected", "50000"]);

  const add = (body) => owner.call("POST", "rules", body);
  expect(await add({ type: "velocity", limit: "1", action: "deny" })).toMatchObject(
    refusal(400, /^windowMs: is missing/),
  );
  expect(await add({ type: "every", limit: "1", action: "deny" })).toMatchObject(
    refusal(400, /^limit: has no meaning/),
  );
  expect(await add({ ...limit, asset: "btc" })).toMatchObject(
    refusal(400, /^asset: must be one of regtest/),
  );
});

test("a freeze stops one wallet or all at once, and ends only by approval or time", async () => {
  const world = await guardedTower(COINS);
  const { owner, ann, sam, wallet } = world;
  const other = await guardBitcoin(world, "Other");
  await world.fund([100_000n, 100_000n], other);
  const built = await wallet.build(to(1000));
  await sam.post(`${wallet.path}/freeze`);
  expect(await wallet.submit(built)).toMatchObject(refusal(403, /The wallet is frozen/));
  expect((await other.pay(to(1000))).signedAt).not.toBeNull();

  const early = (await owner.post(`${wallet.path}/unfreeze`)).approval;
  await sam.post(`${wallet.path}/freeze`);
  expect(await stateOf(owner, early)).toBe("cancelled");
  await approve(ann, (await owner.post(`${wallet.path}/unfreeze`)).approval.id);
  expect((await wallet.pay(to(1000))).signedAt).not.toBeNull();

  expect((await owner.call("POST", "cosigner/unfreeze")).status).toBe(409);
  await sam.post("cosigner/freeze");
  await owner.post("cosigner/unfreeze");
  expect((await owner.get("overview")).cosigner).toEqual({
    wallets: 2,
    frozen: 2,
    waitingSpends: 0,
    waitingChanges: 1,
  });
  world.clock.advance(2 * DAY);
  await world.until(async () => (await owner.get(other.path)).state === "ready");
});

test("a pending change that is damaged does not stop a freeze, which cancels it", async () => {
  const { owner, tower } = await guardedTower([]);
  const { id } = await owner.post("rules", { type: "amount", limit: "10000", action: "deny" });
  await owner.ok("DELETE", `rules/${id}`);
  await tower.store.write(({ db }) =>
    db
      .updateTable("approvals")
      .set({ change_sealed: Buffer.alloc(40) })
      .execute(),
  );
  await owner.post("cosigner/freeze");
  const approvals = await tower.store.db.selectFrom("approvals").select("state").execute();
  expect(approvals.at(-1).state).toBe("cancelled");
});

test("an edit counts as strict only if it catches as much and acts as hard", () => {
  const asset = { id: "regtest" };
  const before = {
    type: "velocity",
    asset,
    limit: "100",
    windowMs: HOUR,
    walletId: 1,
    action: "approve",
    approvals: 2,
  };
  const strict = [{}, { limit: "99" }, { windowMs: DAY }, { walletId: null }, { approvals: 3 }];
  const loose = [
    { limit: "101" },
    { windowMs: 1 },
    { walletId: 2 },
    { approvals: 1 },
    { action: "deny" },
    { action: "delay", delayMs: DAY },
    { asset: { id: "base" } },
    { type: "amount" },
  ];
  for (const change of strict)
    expect(isAsStrict({ ...before, ...change }, before), JSON.stringify(change)).toBe(true);
  for (const change of loose)
    expect(isAsStrict({ ...before, ...change }, before), JSON.stringify(change)).toBe(false);
  expect(isAsStrict({ ...before, action: "deny" }, { ...before, approvals: 1 })).toBe(true);
  const listed = { type: "allow_list", bookId: 1, walletId: null, action: "deny" };
  expect(isAsStrict({ ...listed, bookId: 2 }, listed)).toBe(false);
  expect(isAsStrict({ ...listed, walletId: 1 }, listed)).toBe(false);
});
