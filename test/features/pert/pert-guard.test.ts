import { expect, test } from "vitest";
import { DAY, HOUR } from "../../../src/lib/clock.ts";
import { guardedTower, OTHER, PAYEE, to } from "../../../testkit/guarded.ts";
import { asPert, payment, refused } from "../../../testkit/pert.ts";

async function pertTower(coins) {
  const world = await guardedTower(coins);
  const [admin, spender] = [asPert(world.owner), asPert(world.sam)];
  const [source] = (await spender.get("asset")).assets;
  const spendOf = ({ belfry }) => world.owner.get(`spends/${belfry.spend_id}`);
  /** As the user would, or their agent. */
  const sign = async (transaction, by) => world.wallet.submit(await spendOf(transaction), by);
  const pay = (amount, { address } = PAYEE, headers = {}, more = {}) =>
    spender.with(headers).call("POST", "transaction", payment(source, amount, address, more));
  return Object.assign(world, { admin, spender, source, spendOf, sign, pay });
}

test("no rule, approval or freeze can be got round through Pert's routes", async () => {
  const world = await pertTower([500_000n, 500_000n, 500_000n]);
  const { owner, ann, ben, admin, spender, source, wallet, chain, sign, pay } = world;
  const list = await admin.post("whitelisted-wallets", { name: "Payees", type: "external" });
  const [book] = (await owner.get("address-books")).books;
  await owner.post("rules", { type: "allow_list", bookId: book.id, action: "deny" });
  await owner.post("rules", { type: "amount", limit: "100000", action: "approve", approvals: 1 });
  const path = `whitelisted-wallets/${list.id}`;
  expect((await admin.call("DELETE", path)).status).toBe(409);

  // A new payee counts only after approval or the delay.
  const listed = await admin.post(`${path}/addresses`, { address: PAYEE.address });
  const byName = { target_whitelisted_asset_id: listed.asset_id };
  expect((await pay(1000, PAYEE, {}, byName)).status).toBe(409);
  const early = (await pay(1000)).body;
  expect((await sign(early)).status).toBe(403);
  expect(await spender.get(`transactions/${early.id}`)).toMatchObject({
    status: "failed",
    belfry: { state: "denied", reason: expect.stringContaining("Payees") },
  });
  world.clock.advance(2 * DAY);
  await world.until(async () => (await admin.get(path)).addresses[0].asset.status === "active");
  expect((await pay(1000, OTHER, {}, byName)).status).toBe(400);

  // Whoever asks through Pert's API, and whoever hands in the signature, cannot approve.
  const large = await asPert(ann).post("transaction", payment(source, 200_000, PAYEE.address));
  const { approvalId } = (await sign(large, owner)).body;
  expect(await spender.statusOf(large)).toBe("pending");
  for (const member of [ann, owner])
    expect((await member.call("POST", `approvals/${approvalId}/approve`)).status).toBe(403);
  expect(chain.mempool.size).toBe(0);
  await ben.post(`approvals/${approvalId}/approve`);
  await wallet.reaches({ id: large.belfry.spend_id }, "broadcast");

  // Nothing goes without the user's signature.
  const unsigned = (await pay(2000)).body;
  world.clock.advance(HOUR);
  await world.until(async () => (await spender.statusOf(unsigned)) === "failed");
  expect(chain.mempool.size).toBe(1);

  const unfreeze = () => admin.call("PUT", `vault/${source.vault_id}/unfreeze`);
  await owner.post(`${wallet.path}/freeze`);
  expect((await unfreeze()).body.status).toBe("frozen");
  await admin.put(`vault/${source.vault_id}/rename`, { name: "Thawed" });
  expect(await pay(3000)).toMatchObject(refused(403, "FROZEN"));
  await owner.post("cosigner/freeze");
  expect(await unfreeze()).toMatchObject(refused(409, "FROZEN"));
  const fresh = await admin.post("vault", { name: "Fresh" });
  await expect(admin.newWallet(fresh, "regtest")).rejects.toThrow("which is frozen");

  await admin.ok("DELETE", `${path}/addresses/${listed.id}`);
  expect((await owner.get(`address-books/${book.id}`)).entries).toEqual([]);
  const actions = (await owner.get("audit-log")).entries.map(({ action }) => action);
  expect(actions).toEqual(expect.arrayContaining(["pert.vault_created", "spend.built"]));
});

test("a payment is made once, whatever is retried, sped up or sent back to back", async () => {
  const world = await pertTower([1_000_000n]);
  const { sam, spender, wallet, chain, clock, spendOf, sign, pay } = world;
  const cancel = ({ belfry }) => sam.post(`spends/${belfry.spend_id}/cancel`);
  expect((await pay("0.001")).body.message).toMatch(/^amount: /);
  expect(await pay(1000, PAYEE, {}, { fee: "10" })).toMatchObject(refused(409, "FEE_TOO_HIGH"));
  expect((await pay(1000, PAYEE, {}, { memo: "rent" })).status).toBe(400);
  expect((await pay(1000, world.source.primary_address)).status).toBe(400);

  const key = { "x-idempotency-key": "rent" };
  const idOf = async (headers) => (await pay(5000, PAYEE, headers)).body.id;
  const first = (await pay(5000, PAYEE, key)).body;
  expect(await idOf(key)).toBe(first.id);
  expect(await idOf({ ...key, "x-attempt-key": "too early" })).toBe(first.id);
  expect(await pay(6000, PAYEE, key)).toMatchObject(refused(409, "IDEMPOTENCY_CONFLICT"));
  expect(await pay(5000)).toMatchObject(refused(409, "DUPLICATE_TRANSACTION"));
  await cancel(first);
  expect((await pay(5000, PAYEE, key)).body).toMatchObject({ id: first.id, status: "cancelled" });
  const retries = await Promise.all(
    ["second", "rival"].map((name) => pay(5000, PAYEE, { ...key, "x-attempt-key": name })),
  );
  const second = retries[0].body;
  expect(retries[1].body).toMatchObject({ id: second.id, status: "pending" });

  // The wallet's one coin is taken, so the next payment waits until this one has been sent.
  const intent = { "x-utxo-intent-key": "deposit" };
  const next = pay(5000, PAYEE, intent);
  await world.polls(1);
  await sign(second);
  const third = (await clock.during(next)).body;
  expect(third).toMatchObject({ status: "pending" });
  expect(await idOf(intent)).toBe(third.id);
  await cancel(third);

  const faster = await sam.post(`spends/${(await spendOf(second)).id}/speed-up`, { feeRate: 30 });
  await wallet.submit(faster);
  const { txHash } = await wallet.reaches(faster, "broadcast");
  chain.mine([chain.mempool.get(txHash)]);
  await wallet.reaches(faster, "confirmed");
  await wallet.reaches({ id: second.belfry.spend_id }, "replaced");
  const done = await spender.get(`transactions/${second.id}`);
  expect(done).toMatchObject({ status: "completed", tx_hash: txHash, fee: faster.fee.amount });
  expect(await idOf({ ...key, "x-attempt-key": "after all" })).toBe(second.id);

  // What Belfry's own API builds is listed, one payment at a time, but is not the agent's to sign.
  const recipients = [...to(700).recipients, ...to(800, OTHER).recipients];
  await wallet.build({ recipients });
  const { transactions } = await spender.get("transactions?status=pending&status=completed");
  expect(transactions.map(({ amount }) => amount).sort()).toEqual([
    "1000000",
    "5000",
    "700",
    "800",
  ]);
  expect(transactions).toContainEqual(done);
  for (const one of transactions) expect(await spender.get(`transactions/${one.id}`)).toEqual(one);
  expect(await spender.get("agent/spends")).toEqual({ spends: [] });
});

test("twin payments without a key make one spend, even when they arrive at once", async () => {
  const { owner, pay } = await pertTower([100_000n, 100_000n, 100_000n]);
  const replies = await Promise.all([pay(5000), pay(5000), pay(5000)]);
  expect(replies.map(({ status }) => status)).toContain(200);
  expect((await owner.get("spends")).spends).toHaveLength(1);
});
