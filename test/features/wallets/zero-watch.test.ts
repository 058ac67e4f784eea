// The built program, called as 0watch's reference says, in that page's order.
import { expect } from "vitest";
import {
  ALICE,
  account,
  BOB,
  CAROL,
  checksummed,
  ETH,
  startAnvil,
  testWithAnvil,
} from "../../../testkit/anvil.ts";
import { Client, withKey } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { programStage } from "../../../testkit/program.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

const [TILL, STRANGER] = ["11", "ee"].map(account);
const [number, string] = [expect.any(Number), expect.any(String)];

async function answers(client, request, status, body = undefined) {
  const [method, path] = request.split(" ");
  const reply = await client.call(method, path, body);
  expect(reply.status, `${request}: ${reply.body.error}`).toBe(status);
  if (status >= 400) expect(reply.body.error).toEqual(string);
  return reply.body;
}

testWithAnvil("a program written against 0watch works, route by route", async () => {
  const [{ base, serve }, anvil, hook] = await Promise.all([
    programStage(),
    startAnvil(),
    started(new Hook()),
  ]);
  const usdc = await anvil.token(ALICE, "USDC");
  const billing = [
    "--billing-address",
    TILL,
    "--billing-usdc",
    usdc.address,
    "--billing-confirmations",
    "2",
  ];
  const run = await serve([
    ...base,
    "--source",
    anvil.source,
    "--open-signup",
    "--allow-private-targets",
    ...billing,
  ]);
  const anyone = new Client(run);
  const scanned = async () => {
    const height = await anvil.height();
    await eventually(
      async () => (await anyone.get("health")).networks[0].scannedHeight === height,
      () => {},
      60_000,
    );
  };
  await scanned();
  expect(await answers(anyone, "GET health", 200)).toMatchObject({
    status: "ok",
    timestamp: number,
    indexer: { status: "ok", lastBlockAt: number, latency: number },
  });

  const login = { email: "you@example.com", password: "YourPassword123" };
  await answers(anyone, "POST auth/signup", 400, { ...login, password: "weak" });
  await answers(anyone, "POST auth/signup", 400, { ...login, first_wallet: "0x12" });
  const welcome = await answers(anyone, "POST auth/signup", 201, {
    ...login,
    first_wallet: CAROL,
    wallet_label: "my agent",
  });
  const { accountId } = welcome;
  const key = { id: number, accountId, ownerEmail: login.email, tier: "free", createdAt: number };
  const free = { tier: "free", status: "active" };
  expect(welcome).toEqual({
    accountId: string,
    token: string,
    apiKey: expect.stringMatching(/^owk_/),
    key,
    subscription: free,
    firstWalletAdded: true,
    quickstart: { curl: string },
  });
  await answers(anyone, "POST auth/signup", 409, login);
  await answers(anyone, "POST auth/login", 400, { email: login.email });
  await answers(anyone, "POST auth/login", 401, { ...login, password: "Wrong12345" });
  expect(await answers(anyone, "POST auth/login", 200, login)).toEqual({
    accountId,
    token: string,
    subscription: free,
    apiKeys: { active: 1 },
  });

  const second = await answers(withKey(run, welcome.apiKey), "POST keys", 201);
  expect(second).toEqual({ apiKey: string, key });
  const rotated = await answers(
    withKey(run, second.apiKey).with({ "x-owner-email": login.email }),
    "POST keys/rotate",
    201,
  );
  expect(rotated.rotation).toEqual({
    rotatedFromKeyId: second.key.id,
    replacedByKeyId: rotated.key.id,
    gracePeriodEndsAt: null,
    gracePeriodMs: 0,
  });
  await answers(withKey(run, second.apiKey), "GET wallets", 401);
  const you = withKey(run, rotated.apiKey);

  const { headers, body: usage } = await you.call("GET", "usage");
  expect(usage).toEqual({
    accountId,
    tier: "free",
    limit: 100,
    remaining: 100 - usage.requests,
    resetAt: number,
    currentPeriodStart: number,
    currentPeriodEnd: null,
    requests: number,
  });
  const limits = ["limit", "remaining", "reset"].map((name) =>
    Number(headers.get(`x-ratelimit-${name}`)),
  );
  expect(limits).toEqual([100, usage.remaining, usage.resetAt / 1000]);

  const wallet = { address: ALICE, label: "hot wallet" };
  await answers(you, "POST wallets", 400, {});
  await answers(you, "POST wallets", 400, { address: "0xabc" });
  for (const address of [checksummed(ALICE), ALICE])
    expect(await answers(you, "POST wallets", 201, { ...wallet, address })).toMatchObject(wallet);
  await answers(you, "POST wallets", 201, { address: BOB });
  await answers(you, "POST wallets", 402, { address: STRANGER });
  await answers(you, "DELETE wallets/0xabc", 400);
  expect(await answers(you, `DELETE wallets/${BOB}`, 200)).toEqual({ deleted: BOB });
  await answers(you, `DELETE wallets/${BOB}`, 404);
  expect((await answers(you, "GET wallets", 200)).wallets).toMatchObject([
    { ...wallet, accountId },
    { address: CAROL, label: "my agent", accountId },
  ]);

  expect(await answers(you, "GET billing/status", 200)).toMatchObject({
    accountId,
    subscription: { ...free, walletLimit: 3, billingProvider: "none", renewalMode: "none" },
    usage: { watchedWallets: 2, walletLimit: 3 },
  });
  const order = {
    tier: "developer",
    asset: "usdc",
    success_url: "https://yourapp.com/billing/success",
  };
  for (const wrong of [{ tier: "free" }, { asset: "btc" }])
    await answers(you, "POST billing/checkout", 400, { ...order, ...wrong });
  await answers(anyone, "POST billing/checkout", 401, order);
  const checkout = await answers(you, "POST billing/checkout", 201, order);
  const id = checkout.sessionId;
  const quoted = {
    id,
    status: "pending",
    recipientAddress: TILL,
    amountDisplay: expect.stringMatching(/^49\.00\d{4}$/),
    paymentReference: expect.stringMatching(/^ow_ref_/),
  };
  expect(checkout).toMatchObject({
    ...{ accountId, mode: "crypto", tier: "developer", asset: "usdc", chainId: 8453 },
    url: `${order.success_url}?payment_request=${id}&tier=developer&asset=usdc`,
    paymentRequest: quoted,
    plan: {
      tier: "developer",
      displayName: "Developer",
      walletLimit: 10,
      priceCents: 4900,
      interval: "month",
    },
  });
  await answers(you, "GET billing/payment-request/pr_none", 404);
  const pending = await answers(you, `GET billing/payment-request/${id}`, 200);
  const amountAtomic = checkout.paymentRequest.amountDisplay.replace(".", "");
  expect(pending).toMatchObject({
    accountId,
    paymentRequest: {
      ...quoted,
      asset: "usdc",
      chainId: 8453,
      amountAtomic,
      txHash: null,
      expiresAt: number,
    },
    subscription: { ...free, billingProvider: "none" },
  });
  const txHash = await usdc.call(ALICE, "transfer", TILL, BigInt(amountAtomic));
  await anvil.mine();
  await answers(you, `POST billing/payment-request/${id}/confirm`, 400, {
    payment_tx_hash: "0x12",
  });
  const developer = { tier: "developer", status: "active", billingProvider: "crypto" };
  expect(
    await answers(you, `POST billing/payment-request/${id}/confirm`, 201, {
      payment_tx_hash: txHash,
    }),
  ).toMatchObject({
    accountId,
    paymentRequest: { id, status: "confirmed", txHash },
    subscription: { ...developer, renewalMode: "manual" },
  });
  expect(await answers(you, "GET billing/payments?limit=20", 200)).toMatchObject({
    accountId,
    payments: [
      { id, status: "confirmed", asset: "usdc", amountDisplay: quoted.amountDisplay, txHash },
    ],
    subscription: developer,
  });
  const subscription = await answers(you, "GET subscription", 200);
  expect(subscription).toMatchObject({
    accountId,
    tier: "developer",
    status: "active",
    walletLimit: 10,
  });
  expect(subscription.expiresAt - subscription.startedAt).toBe(1744142000000 - 1741550000000);

  const asked = { url: hook.target, wallet_address: checksummed(ALICE), threshold_eth: 0.5 };
  for (const wrong of [
    { url: "ftp://x" },
    { threshold_eth: "0.5" },
    { threshold_eth: undefined },
    { wallet_address: "0x1" },
    { wallet_address: undefined },
  ]) {
    await answers(you, "POST webhooks", 400, { ...asked, ...wrong });
  }
  await answers(you, "POST webhooks", 404, { ...asked, wallet_address: STRANGER });
  const webhook = {
    id: number,
    url: hook.target,
    walletAddress: ALICE,
    thresholdEth: 0.5,
    createdAt: number,
  };
  const { id: webhookId, ...made } = await answers(you, "POST webhooks", 201, asked);
  expect({ id: webhookId, ...made }).toMatchObject(webhook);
  expect(await answers(you, `GET webhooks?wallet=${ALICE}`, 200)).toMatchObject({
    webhooks: [webhook],
    count: 1,
  });
  expect(await answers(you, `GET webhooks?wallet=${CAROL}`, 200)).toMatchObject({
    webhooks: [],
    count: 0,
  });

  hook.fault = "refuse";
  await anvil.pay(ALICE, BOB, ETH / 2n);
  const hash = await anvil.pay(ALICE, BOB, 50n * ETH);
  await eventually(() => hook.tries === 1);
  hook.fault = undefined;
  const { number: blockNumber, timestamp } = await anvil.rpc(
    "eth_getBlockByNumber",
    "latest",
    false,
  );
  const transaction = {
    ...{
      hash,
      blockNumber: Number(blockNumber),
      timestamp: Number(timestamp),
      fromAddress: ALICE,
      toAddress: BOB,
    },
    ...{ valueWei: "50000000000000000000", txType: "eth_transfer", status: 1, chainId: 8453 },
  };
  await eventually(() => hook.bodies[0]);
  expect(hook.bodies).toEqual([
    {
      event: "high_value_transaction",
      walletAddress: ALICE,
      thresholdEth: 0.5,
      valueEth: 50,
      transaction,
    },
  ]);

  const recent = { address: ALICE, recentTxCount: 3, lastActivityAt: transaction.timestamp * 1000 };
  expect(await answers(you, `GET wallets/${ALICE}/summary`, 200)).toMatchObject({
    ...recent,
    label: "hot wallet",
    recentAlertCount: 1,
  });
  expect(await answers(you, `GET wallets/${ALICE}/transactions?limit=1`, 200)).toMatchObject({
    address: ALICE,
    count: 1,
    transactions: [{ ...transaction, gasUsed: 21_000 }],
  });
  for (const [route, most] of [
    ["transactions", 1000],
    ["alerts", 500],
  ]) {
    for (const limit of [0, most + 1, "x"])
      await answers(you, `GET wallets/${ALICE}/${route}?limit=${limit}`, 400);
    await answers(you, `GET wallets/0xabc/${route}`, 400);
    await answers(you, `GET wallets/${STRANGER}/${route}`, 404);
  }
  const details = { valueWei: transaction.valueWei, threshold: "10000000000000000000" };
  const alerts = [
    {
      walletAddress: ALICE,
      txHash: hash,
      anomalyType: "large_transfer",
      severity: "high",
      details,
      detectedAt: number,
    },
  ];
  expect(await answers(you, `GET wallets/${ALICE}/alerts`, 200)).toMatchObject({
    address: ALICE,
    count: 1,
    alerts,
  });
  expect(await answers(you, "GET alerts/history", 200)).toMatchObject({ count: 1, alerts });
  expect(await answers(you, `GET alerts/history?wallet=${CAROL}`, 200)).toMatchObject({
    count: 0,
    alerts: [],
  });

  await eventually(async () => (await you.get("deliveries?status=delivered")).count === 1);
  const { deliveries, count } = await answers(you, `GET deliveries?wallet=${ALICE}`, 200);
  expect({ deliveries, count }).toMatchObject({
    count: 1,
    deliveries: [
      {
        id: number,
        webhookId,
        webhookUrl: hook.target,
        walletAddress: ALICE,
        txHash: hash,
        event: "high_value_transaction",
        status: "delivered",
        error: null,
        deliveredAt: number,
      },
    ],
  });
  expect((await answers(you, `GET deliveries?wallet=${CAROL}`, 200)).count).toBe(0);
  expect(await answers(you, `GET deliveries/${deliveries[0].id}/attempts`, 200)).toEqual({
    deliveryId: deliveries[0].id,
    attempts: [
      { attemptedAt: number, statusCode: 500, error: string },
      { attemptedAt: number, statusCode: expect.toSatisfy((code) => code < 300), error: null },
    ],
  });

  expect(await answers(anyone, `GET lookup/${checksummed(ALICE)}`, 200)).toEqual({
    ...recent,
    watched: true,
  });
  expect(await answers(anyone, `GET lookup/${STRANGER}`, 200)).toEqual({
    address: STRANGER,
    watched: false,
    recentTxCount: 0,
    lastActivityAt: null,
  });
  expect(await answers(you, "GET dashboard/stats", 200)).toMatchObject({
    walletCount: 2,
    txCount: 3,
    alertCount: 1,
    webhookCount: 1,
    recentAlerts: alerts,
  });
  expect(await answers(you, `DELETE webhooks/${webhookId}`, 200)).toEqual({ deleted: webhookId });
  await answers(anyone, "POST waitlist", 400, { email: "nobody" });
  for (let n = 0; n < 2; n++)
    expect(await answers(anyone, "POST waitlist", 200, { email: login.email })).toEqual({
      ok: true,
    });
});
