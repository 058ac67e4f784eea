import { expect, test } from "vitest";
import { planFrom } from "../../../src/features/billing/rules.ts";
import { DAY, MINUTE } from "../../../src/lib/clock.ts";
import {
  ALICE,
  account,
  BOB,
  CAROL,
  ETH,
  testWithAnvil,
  towerOnAnvil,
} from "../../../testkit/anvil.ts";
import { Client, claim, invite, signUp, withKey } from "../../../testkit/api.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const TILL = account("11");

async function shop() {
  let usdc;
  const world = await towerOnAnvil({
    openSignup: true,
    async configure(anvil) {
      usdc = await anvil.token(ALICE, "USDC");
      const prices = { developer: 4900, team: 19_900 };
      return {
        billing: {
          recipient: TILL,
          usdc: usdc.address,
          prices,
          ethPrice: 300_000,
          confirmations: 3,
        },
      };
    },
  });
  const signed = await signUp(world, "alice");
  const alice = Object.assign(withKey(world, signed.apiKey), { session: signed });
  async function checkout(client = alice, order = {}) {
    const { paymentRequest } = await client.post("billing/checkout", {
      tier: "developer",
      asset: "usdc",
      ...order,
    });
    const path = `billing/payment-request/${paymentRequest.id}`;
    const amount = BigInt(paymentRequest.amountAtomic);
    return {
      amount,
      pay: () => usdc.call(ALICE, "transfer", TILL, amount),
      confirm: (payment_tx_hash) => client.call("POST", `${path}/confirm`, { payment_tx_hash }),
      async state() {
        await world.synced();
        const { paymentRequest, subscription } = await client.get(path);
        return `${paymentRequest.status} ${subscription.tier}`;
      },
    };
  }
  return Object.assign(world, { usdc, alice, checkout });
}

testWithAnvil(
  "a payment settles by itself once it is deep enough, and a reorg takes it back",
  async () => {
    const { anvil, checkout } = await shop();
    const { pay, confirm, state } = await checkout();
    const undo = await anvil.forkPoint();
    const hash = await pay();
    await anvil.mine();
    expect(await state()).toBe("pending free");
    expect(await confirm(hash)).toMatchObject({
      status: 409,
      body: { error: expect.stringContaining("2 of 3") },
    });
    await anvil.mine();
    expect(await state()).toBe("confirmed developer");
    expect((await confirm(hash)).status).toBe(201);

    await undo();
    await anvil.mine(5);
    expect(await state()).toBe("pending free");
    expect((await confirm(hash)).body.code).toBe("PAYMENT_NOT_FOUND");
    await pay();
    await anvil.mine(2);
    expect(await state()).toBe("confirmed developer");
  },
);

testWithAnvil("ETH is taken at the configured price", async () => {
  const { anvil, alice, checkout } = await shop();
  const { amount, state } = await checkout(alice, { tier: "team", asset: "eth" });
  const price = (199n * ETH) / 3000n;
  expect(amount > price && amount - price < ETH / 99_000n).toBe(true);
  await anvil.pay(BOB, TILL, amount);
  await anvil.mine(2);
  expect(await state()).toBe("confirmed team");
  expect((await alice.get("keys")).keys[0].tier).toBe("team");
});

testWithAnvil("the wrong token, recipient, amount, outcome or time pays nothing", async () => {
  const { anvil, usdc, clock, checkout } = await shop();
  const fake = await anvil.token(ALICE, "USDC");
  const { amount, pay, confirm, state } = await checkout();
  const attempts = [
    ["does not pay in the token", await fake.call(ALICE, "transfer", TILL, amount)],
    ["does not pay in the token", await anvil.pay(ALICE, TILL, amount)],
    ["pays nothing to", await usdc.call(ALICE, "transfer", BOB, amount)],
    ["does not pay exactly", await usdc.call(ALICE, "transfer", TILL, amount - 1n)],
    ["does not pay exactly", await usdc.call(ALICE, "transfer", TILL, amount + 1n)],
    ["reverted", await usdc.call(CAROL, "transfer", TILL, amount)],
    ["pays nothing to", await usdc.call(ALICE, "approve", TILL, amount)],
  ];
  clock.advance(31 * MINUTE);
  attempts.push(["after the request had expired", await pay()]);
  await anvil.mine(3);
  for (const [problem, hash] of attempts) {
    expect(await confirm(hash)).toMatchObject({
      status: 400,
      body: { error: expect.stringContaining(problem) },
    });
  }
  expect(await state()).toBe("expired free");
});

testWithAnvil("nobody can claim another's payment, and one transaction pays once", async () => {
  const world = await shop();
  const { anvil, alice, checkout } = world;
  const mallory = await signUp(world, "mallory");
  const [hers, again, his] = [await checkout(), await checkout(), await checkout(mallory)];
  expect(new Set([hers, again, his].map(({ amount }) => amount)).size).toBe(3);
  const hash = await hers.pay();
  await anvil.mine(2);
  const replies = await Promise.all([his, again, hers, hers].map(({ confirm }) => confirm(hash)));
  expect(replies.map(({ status }) => status)).toEqual([400, 400, 201, 201]);
  expect([await his.state(), await again.state()]).toEqual(["pending free", "pending developer"]);
  const { startedAt, expiresAt } = await alice.get("subscription");
  expect(expiresAt - startedAt).toBe(30 * DAY);
});

testWithAnvil("a payment that was made in time counts, though the tower was down", async () => {
  const world = await shop();
  const { pay, state } = await world.checkout();
  await world.stop();
  await pay();
  world.clock.advance(DAY);
  await world.anvil.mine(20);
  await world.start();
  expect(await state()).toBe("confirmed developer");
});

test("a renewal adds its days, and time left on another tier counts by its price", () => {
  const paid = (tier, price_cents, day) => ({ tier, price_cents, confirmed_at: day * DAY });
  const days = (...payments) => {
    const { paid_tier, paid_from, paid_until } = planFrom(payments);
    return [paid_tier, paid_from / DAY, paid_until / DAY];
  };
  expect(days(paid("developer", 50, 0), paid("developer", 50, 10))).toEqual(["developer", 0, 60]);
  expect(days(paid("developer", 50, 0), paid("developer", 50, 40))).toEqual(["developer", 40, 70]);
  expect(days(paid("developer", 50, 0), paid("team", 200, 10))).toEqual(["team", 10, 45]);
});

testWithAnvil(
  "a lapsed plan and a spent quota stop calls and new wallets, but no alert",
  async () => {
    const world = await shop();
    const { anvil, alice, clock, checkout, synced } = world;
    const hook = await started(new Hook());
    const { pay, state } = await checkout();
    await pay();
    await anvil.mine(2);
    expect(await state()).toBe("confirmed developer");
    for (const address of [account("51"), account("52"), account("53"), BOB])
      await alice.post("wallets", { address, cold: true });
    await alice.post("webhooks", { url: hook.target, events: ["wallet.alert"] });
    await alice.post("wallets", { address: CAROL });
    await anvil.pay(CAROL, ALICE, 20n * ETH);
    await synced();

    clock.advance(8 * DAY);
    expect((await alice.get(`wallets/${CAROL}/transactions`)).count).toBe(1);
    clock.advance(23 * DAY);
    expect(await alice.get("subscription")).toMatchObject({
      tier: "free",
      walletLimit: 3,
      expiresAt: null,
    });
    expect((await alice.get(`wallets/${CAROL}/transactions`)).count).toBe(0);
    expect((await alice.get(`wallets/${CAROL}/export`)).trim().split("\n")).toHaveLength(1);
    expect(await alice.get("dashboard/stats")).toMatchObject({
      walletCount: 5,
      txCount: 0,
      alertCount: 0,
    });
    expect((await alice.call("POST", "wallets", { address: ALICE })).status).toBe(402);
    await alice.post("wallets", { address: BOB });

    const { remaining, resetAt } = await alice.get("usage");
    const replies = await Promise.all(
      Array.from({ length: remaining + 5 }, () => alice.call("GET", "wallets")),
    );
    expect(replies.filter(({ status }) => status === 200)).toHaveLength(remaining);
    const refused = await alice.call("GET", "wallets");
    expect(refused).toMatchObject({
      status: 429,
      body: { error: "Rate limit exceeded for free tier", tier: "free", resetAt },
    });
    expect(refused.headers.get("x-ratelimit-remaining")).toBe("0");

    const txHash = await anvil.pay(BOB, ALICE, 1n);
    await synced();
    const { data } = hook.bodies.at(-1);
    expect(data).toMatchObject({ txHash, anomalyType: "cold_spend" });
    await alice.post(`alerts/${data.walletAlertId}/acknowledge`);
    await checkout();
    clock.advance(resetAt - clock.now());
    expect((await alice.call("GET", "wallets")).headers.get("x-ratelimit-remaining")).toBe("99");
  },
);

testWithAnvil("limits follow the workspace's account, and the owner has none", async () => {
  const world = await shop();
  const { owner, alice } = world;
  const addresses = ["51", "52", "53", "54"].map(account);
  const list = Buffer.from(addresses.join("\n"));
  expect(await owner.post("wallets/import", list)).toMatchObject({ added: 4 });
  const own = await withKey(world, owner.apiKey).call("GET", "usage");
  expect([own.body.limit, own.body.requests, own.headers.get("x-ratelimit-limit")]).toEqual([
    null,
    1,
    null,
  ]);

  const guest = await invite(alice.session, owner, "admin");
  expect(await guest.post("wallets/import", list)).toMatchObject({
    added: 3,
    errors: [{ row: 4, error: expect.stringContaining("Wallet limit reached") }],
  });
  await owner.ok("PUT", `accounts/${alice.session.accountId}/tier`, { tier: "enterprise" });
  expect(await alice.post("wallets/import", list)).toMatchObject({ added: 1, existing: 3 });
  expect((await alice.call("GET", "wallets")).headers.get("x-ratelimit-limit")).toBe("250000");
});

test("billing and lookup are off until they are asked for", async () => {
  const world = await startTower();
  const owner = await claim(world);
  expect(
    await owner.call("POST", "billing/checkout", { tier: "team", asset: "usdc" }),
  ).toMatchObject({ status: 403, body: { code: "BILLING_OFF" } });
  expect((await owner.get("billing/status")).plans).toEqual([]);
  expect((await new Client(world).call("GET", `lookup/${ALICE}`)).status).toBe(404);
  await new Client(world).post("waitlist", { email: "Soon@Example.com" });
  expect((await owner.get("waitlist")).waitlist).toMatchObject([{ email: "soon@example.com" }]);
});
