import { hash } from "node:crypto";
import { payments } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { parseTarget } from "../../../src/core/delivery/channels/index.ts";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { DAY, HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { Client, claim, invite, signUp } from "../../../testkit/api.ts";
import { multisigAt, paymentAt } from "../../../testkit/keys.ts";
import { Hook } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD, HOT, PAYER, THIEF } from "../../../testkit/wallets.js";

const BOTH = `wpkh(${COLD.origin}${COLD.xpub}/<0;1>/*)`;
const at = (path, kind = undefined) => paymentAt(COLD, path, kind).script;

const spend = (from, ...outputs) =>
  buildTransaction(
    [outpoint(from.txid, 0)],
    outputs.map(([script, sats]) => ({ script, sats })),
  );

async function tower(options = {}) {
  const world = await startTower(options);
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["wallet.*"] });

  async function watch(address, settings = {}) {
    const { id } = await owner.post("wallets", { address, ...settings });
    async function get(what) {
      await world.settle();
      await world.until(
        async () => (await owner.get(`wallets/${id}`)).history.coverage !== "reading",
      );
      await world.settle();
      return owner.get(`wallets/${id}/${what}`);
    }
    await get("summary");
    return {
      id,
      get,
      transactions: async () => (await get("transactions?limit=1000")).transactions,
      alerts: async () => (await get("alerts")).alerts,
      /** Confirmed, pending and spendable. */
      async balance() {
        const { confirmed, pending, spendable } = (await get("summary")).balance;
        return [confirmed, pending, spendable].map(Number);
      },
    };
  }
  const heard = (txid) =>
    hook.bodies
      .filter(({ data }) => data.txHash === txid)
      .map(({ type }) => type.replace("wallet.", ""));
  return Object.assign(world, { owner, hook, watch, heard });
}

test("follows a payment and a spend from the mempool into blocks", async () => {
  const { chain, watch, heard } = await tower();
  const wallet = await watch(BOTH);
  const gift = chain.pay(at("0/3"), 100_000n);
  chain.broadcast(gift);
  expect(await wallet.balance()).toEqual([0, 100_000, 0]);
  chain.mine();
  expect(await wallet.balance()).toEqual([100_000, 0, 100_000]);

  const payment = spend(gift, [HOT.script, 30_000n], [at("1/0"), 69_000n]);
  chain.broadcast(payment);
  expect(await wallet.balance()).toEqual([100_000, -31_000, 69_000]);
  expect((await wallet.get("coins")).coins).toEqual(
    expect.arrayContaining([
      expect.objectContaining({
        outpoint: `${gift.txid}:0`,
        beingSpent: true,
        spendable: false,
        index: 3,
      }),
      expect.objectContaining({
        outpoint: `${payment.txid}:1`,
        confirmations: 0,
        address: paymentAt(COLD, "1/0").address,
      }),
    ]),
  );
  chain.mine();
  expect(await wallet.transactions()).toMatchObject([
    {
      hash: payment.txid,
      state: "confirmed",
      direction: "sent",
      valueSats: "30000",
      feeSats: "1000",
      toAddress: HOT.address,
      confirmations: 1,
    },
    {
      hash: gift.txid,
      direction: "received",
      valueSats: "100000",
      feeSats: null,
      confirmations: 2,
    },
  ]);
  expect([heard(gift.txid), heard(payment.txid)]).toEqual([
    ["received", "confirmed"],
    ["sent", "confirmed"],
  ]);
  expect(
    (await wallet.get("balances")).balances[0].history.map(({ confirmed }) => confirmed),
  ).toEqual(["100000", "69000"]);
  expect((await wallet.get("export")).split("\r\n")[1]).toContain(
    `,sent,BTC,,0.0003,30000,,${HOT.address},0.00001,`,
  );
});

test("a payment that is replaced, dropped or reorged leaves the balance, and says so", async () => {
  const world = await tower();
  const { chain, watch, heard } = world;
  const wallet = await watch(COLD.address);
  const [cheat, lapse, undone] = [2n * 10n ** 8n, 2000n, 4000n].map((sats) =>
    chain.pay(COLD.script, sats),
  );
  chain.mine([undone]);
  for (const one of [cheat, lapse]) chain.broadcast(one);
  expect(await wallet.balance()).toEqual([4000, 200_002_000, 4000]);
  expect(await wallet.alerts()).toMatchObject([
    { txHash: cheat.txid, details: { valueSats: "200000000", threshold: "100000000" } },
  ]);

  const rival = chain.spend(cheat.spends[0]);
  chain.broadcast(rival);
  chain.evict(lapse);
  chain.reorg({ depth: 1 });
  await world.pass(3 * MINUTE);
  await world.until(() => heard(lapse.txid).includes("dropped"));
  expect(await wallet.balance()).toEqual([0, 0, 0]);
  const states = Object.fromEntries(
    (await wallet.transactions()).map(({ hash, state, replacedBy }) => [hash, [state, replacedBy]]),
  );
  expect(states).toEqual({
    [cheat.txid]: ["replaced", rival.txid],
    [lapse.txid]: ["dropped", null],
    [undone.txid]: ["reorged", null],
  });
  expect(heard(cheat.txid).sort()).toEqual(["alert", "alert_withdrawn", "received", "replaced"]);
  expect(await wallet.alerts()).toEqual([]);

  chain.broadcast(undone);
  chain.mine([lapse]);
  expect(await wallet.balance()).toEqual([2000, 4000, 2000]);
  expect(heard(undone.txid)).toEqual(["received", "confirmed", "reorged", "received"]);
});

test("a payment that moves to another block in a reorg stays confirmed", async () => {
  const { chain, watch, heard } = await tower();
  const wallet = await watch(COLD.address);
  const gift = chain.pay(COLD.script, 5000n);
  chain.mine([gift]);
  chain.mineEmpty(2);
  await wallet.balance();
  chain.reorg({ depth: 3, firstBlock: [gift, chain.spend()] });
  expect(await wallet.balance()).toEqual([5000, 0, 5000]);
  expect(heard(gift.txid)).toEqual(["received", "confirmed", "reorged", "confirmed"]);
});

test("the gap advances, within one block too, and a coin may be spent in the block that makes it", async () => {
  const { chain, esplora, watch, owner } = await tower();
  esplora.indexesScripts = false;
  const wallet = await watch(BOTH, { gapLimit: 5 });
  const gifts = [13, 4, 9].map((n) => chain.pay(at(`0/${n}`), 1000n));
  const sweep = spend(gifts[1], [THIEF.script, 900n]);
  chain.mine([...gifts, chain.pay(at("0/19"), 7n), chain.pay(at("1/5"), 7n), sweep]);
  expect(await wallet.balance()).toEqual([2000, 0, 2000]);
  expect((await wallet.transactions()).find(({ hash }) => hash === sweep.txid)).toMatchObject({
    direction: "sent",
    valueSats: "900",
  });

  esplora.indexesScripts = true;
  await owner.ok("PATCH", `wallets/${wallet.id}`, { gapLimit: 6 });
  expect(await wallet.balance()).toEqual([2014, 0, 2014]);
});

test("history from before the watch is read to its end, and rings nobody", async () => {
  const { chain, watch, hook } = await tower({
    before({ chain }) {
      const gifts = Array.from({ length: 60 }, () => chain.pay(at("0/0"), 1000n));
      const far = [18, 36].map((n) => chain.pay(at(`0/${n}`), 500_000_000n));
      for (let n = 0; n < 60; n += 20) chain.mine(gifts.slice(n, n + 20));
      chain.mine(far);
      chain.mine([spend(far[1], [at("0/1"), 400n], [HOT.script, 499_999_000n])]);
      chain.mineEmpty(12);
    },
  });
  const wallet = await watch(BOTH, { cold: true });
  expect(await wallet.balance()).toEqual([500_060_400, 0, 500_060_400]);
  const { transactions, history } = await wallet.get("transactions");
  expect([transactions.length, history.coverage]).toEqual([63, "full"]);
  expect(transactions[0]).toMatchObject({
    direction: "sent",
    valueSats: "499999000",
    feeSats: "600",
    blockNumber: chain.height - 12,
  });
  expect(hook.types).toEqual(["wallet.created"]);

  const paged = [];
  for (let cursor = ""; cursor !== undefined; ) {
    const page = await wallet.get(`transactions?limit=25${cursor}`);
    paged.push(...page.transactions);
    cursor = page.nextCursor === null ? undefined : `&cursor=${page.nextCursor}`;
  }
  expect(paged).toEqual(transactions);
});

test("says plainly when no source has a wallet's past, and takes no error for that", async () => {
  const world = await tower();
  const { chain, esplora, owner, watch } = world;
  chain.mine([chain.pay(COLD.script, 5000n)]);
  await world.settle();
  esplora.intercept = answering(/scripthash/, 500);
  await owner.post("wallets", { address: COLD.address, cold: true });
  await world.logged(/Cannot read the history of wallets/);
  expect((await owner.get(`wallets/${COLD.address}`)).history.coverage).toBe("reading");
  expect((await owner.get("overview")).wallets.halfBlind).toBe(1);

  esplora.intercept = answering(/scripthash/, 404);
  const wallet = await watch(COLD.address);
  expect((await wallet.get("summary")).history).toEqual({
    coverage: "none",
    note: expect.stringContaining("a spend of that would not be seen"),
  });
  expect((await owner.get("overview")).wallets.halfBlind).toBe(1);

  esplora.intercept = undefined;
  await owner.post(`wallets/${COLD.address}/rescan`);
  expect(await wallet.get("summary")).toMatchObject({
    balance: { confirmed: "5000" },
    history: { coverage: "full" },
  });
});

test("a bare xpub is watched in all four ways, and a multisig on both of its chains", async () => {
  const { chain, watch, owner } = await tower();
  const owners = [COLD, HOT, PAYER];
  const descriptor = `wsh(sortedmulti(2,${owners.map(({ origin, xpub }) => `${origin}${xpub}/<0;1>/*`)}))`;
  const [bare, multisig] = [
    await watch(COLD.xpub, { gapLimit: 3 }),
    await watch(descriptor, { gapLimit: 3 }),
  ];
  chain.mine([
    ...["wpkh", "pkh", "sh", "tr"].flatMap((kind) =>
      ["0/2", "1/0"].map((path) => chain.pay(at(path, kind), 1n)),
    ),
    ...["0/1", "1/2"].map((path) => chain.pay(multisigAt(owners, path).script, 100n)),
  ]);
  expect([(await bare.balance())[0], (await multisig.balance())[0]]).toEqual([8, 200]);
  const path = `wallets/${encodeURIComponent(descriptor.replaceAll("h/", "'/"))}`;
  expect(await owner.get(`${path}/summary`)).toMatchObject({
    address: descriptor,
    balance: { total: "200" },
  });
  expect(await owner.ok("DELETE", `wallets/${COLD.xpub}`)).toEqual({ deleted: COLD.xpub });
});

test("a cold wallet's spend rings --notify and reminds, through a restart, until it is answered", async () => {
  const pager = await started(new Hook());
  const world = await tower({ notify: [parseTarget(pager.target, {})] });
  const { chain, watch } = world;
  const gift = chain.pay(at("0/0"), 50_000n);
  chain.mine([gift]);
  await world.settle();
  const wallet = await watch(BOTH, { label: "<b>Savings", cold: true });
  const theft = spend(gift, [THIEF.script, 49_000n]);
  chain.broadcast(theft);
  expect(await wallet.alerts()).toMatchObject([
    {
      anomalyType: "cold_spend",
      severity: "critical",
      open: true,
      details: { spentSats: "50000", toAddress: THIEF.address },
    },
  ]);
  const rung = () => pager.bodies.filter(({ type }) => type === "wallet.alert");
  expect(rung()).toMatchObject([
    { reminder: 0, data: { txHash: theft.txid, walletId: wallet.id } },
  ]);
  expect(JSON.stringify([pager.bodies, world.logs])).not.toContain(COLD.xpub);

  chain.evict(theft);
  await world.stop();
  await world.start();
  await world.pass(6 * HOUR);
  await world.until(() => rung().length === 2);
  const late = await started(new Hook());
  await world.owner.post("webhooks", { url: late.target, events: ["vault.triggered"] });
  await world.until(() => late.types.includes("wallet.alert"));

  const link = rung()[1].acknowledgeUrl;
  expect(await (await fetch(link)).text()).toMatch(/&#60;b&#62;Savings.*<form/);
  expect((await wallet.alerts())[0].open).toBe(true);
  expect(await (await fetch(link, { method: "POST" })).text()).toContain("<h1>Acknowledged");
  await world.pass(DAY);
  await world.until(async () => (await wallet.transactions())[0].state === "dropped");
  expect(rung().map(({ reminder }) => reminder)).toEqual([0, 1]);

  chain.mine([theft]);
  expect(await wallet.alerts()).toMatchObject([{ open: true }]);
  expect(rung()).toHaveLength(3);
});

test("a spend that only a losing branch shows still rings", async () => {
  const { chain, watch } = await tower();
  const gift = chain.pay(COLD.script, 50_000n);
  const wallet = await watch(COLD.address, { cold: true });
  chain.mine([gift]);
  chain.mine([spend(gift, [THIEF.script, 1n])]);
  await wallet.balance();
  chain.reorg({ depth: 1 });
  expect(await wallet.balance()).toEqual([50_000, 0, 50_000]);
  expect(await wallet.alerts()).toMatchObject([
    { anomalyType: "cold_spend", open: true, withdrawnAt: null },
  ]);
});

test.each([1, 2])(
  "a theft in a branch of %i that replaces the block at which the watch began rings",
  async (length) => {
    const world = await tower();
    const { chain, watch } = world;
    const gift = chain.pay(COLD.script, 50_000n);
    chain.mine([gift]);
    chain.mine();
    await world.settle();
    const wallet = await watch(COLD.address, { cold: true });
    chain.reorg({ depth: 1, length, firstBlock: [spend(gift, [THIEF.script, 1n])] });
    expect(await wallet.alerts()).toMatchObject([{ anomalyType: "cold_spend" }]);
  },
);

test("a descriptor that fails at a later index holds up no block", async () => {
  const { chain, watch } = await tower();
  const descriptor = `wsh(sortedmulti(2,${COLD.xpub}/<0;1>/*,${COLD.xpub}/<0;1>/5))`;
  const wallet = await watch(descriptor, { gapLimit: 4 });
  const scriptOf = (n) => {
    const pubkeys = [n, 5]
      .map((index) => COLD.account.derive(`m/0/${index}`).publicKey)
      .sort(Buffer.compare);
    return Buffer.from(payments.p2wsh({ redeem: payments.p2ms({ m: 2, pubkeys }) }).output);
  };
  chain.mine([3, 7].map((n) => chain.pay(scriptOf(n), 1000n)));
  expect(await wallet.balance()).toEqual([2000, 0, 2000]);
});

test("a stranger's rescans do not keep another wallet's past unread", async () => {
  const world = await tower({ openSignup: true });
  const { esplora, owner } = world;
  const stranger = await signUp(world, "mallory");
  const { id: theirs } = await stranger.post("wallets", { address: HOT.xpub, gapLimit: 2 });
  esplora.intercept = async ({ url }) => {
    if (url.includes("scripthash")) await stranger.post(`wallets/${theirs}/rescan`);
  };
  const { id } = await owner.post("wallets", { address: BOTH, gapLimit: 8 });
  await world.until(async () => (await owner.get(`wallets/${id}`)).history.coverage === "full");
  esplora.intercept = undefined;
  expect(esplora.requests.filter((path) => path.includes("scripthash")).length).toBeLessThan(200);
});

test("a spend that came while its coin was still unknown is found", async () => {
  const world = await tower();
  const { chain, esplora, owner, hook } = world;
  const gift = chain.pay(COLD.script, 50_000n);
  chain.mine([gift]);
  await world.settle();
  const answer = await (
    await fetch(`${esplora.url}/scripthash/${hash("sha256", COLD.script)}/txs`)
  ).text();
  esplora.intercept = answering(/scripthash/, 500);
  await owner.post("wallets", { address: COLD.address, cold: true });
  const theft = spend(gift, [THIEF.script, 49_000n]);
  chain.mine([theft]);
  await world.settle();
  esplora.intercept = answering(/scripthash/, 200, answer);
  await world.until(() => hook.types.includes("wallet.alert"));
  await world.settle();
  expect((await owner.get(`wallets/${COLD.address}/transactions`)).transactions[0]).toMatchObject({
    hash: theft.txid,
    state: "confirmed",
    valueSats: "49000",
  });
});

test("only an admin can make a wallet ring less, and ending cold is told on every channel", async () => {
  const world = await tower({ openSignup: true });
  const { owner, watch } = world;
  const other = await started(new Hook());
  await owner.post("webhooks", { url: other.target, events: ["block.disconnected"] });
  await watch(COLD.address, { cold: true, label: "Secret" });
  const spender = await invite(owner, await signUp(world, "bob"), "spender");
  for (const change of [{ cold: false }, { thresholds: { largeTransfer: null } }]) {
    expect(
      (await spender.call("POST", "wallets", { address: COLD.address, ...change })).status,
    ).toBe(403);
    expect((await spender.call("PATCH", `wallets/${COLD.address}`, change)).status).toBe(403);
  }
  expect(await spender.post("wallets", { address: COLD.address.toUpperCase() })).toMatchObject({
    cold: true,
    label: "Secret",
  });
  const lookUp = async (address) =>
    (await new Client(world).call("GET", `lookup/${address}`)).body.error;
  expect(await lookUp(COLD.address)).toBe(await lookUp(HOT.address));
  await owner.ok("DELETE", `wallets/${COLD.address}`);
  await world.until(() => other.types.includes("wallet.unguarded"));
});

test("a webhook on a Bitcoin wallet waits for its confirmations, and hears nothing else", async () => {
  const world = await tower();
  const { chain, owner, watch } = world;
  const [quick, patient] = [await started(new Hook()), await started(new Hook())];
  const { id } = await watch(BOTH, { cold: true });
  await owner.post("webhooks", { url: quick.target, wallet_address: BOTH, threshold_btc: 1e-7 });
  await owner.post("webhooks", {
    url: patient.target,
    wallet_address: id,
    threshold_btc: 1e-7,
    confirmations: 2,
  });
  const gift = chain.pay(at("0/0"), 11n);
  for (const one of [chain.pay(at("0/1"), 10n), gift]) chain.broadcast(one);
  await world.settle();
  chain.mine();
  await world.settle();
  const body = {
    event: "high_value_transaction",
    walletAddress: id,
    valueBtc: 1.1e-7,
    transaction: { hash: gift.txid },
  };
  expect([quick.bodies, patient.bodies]).toMatchObject([[body], []]);
  chain.mine();
  await world.settle();
  await owner.ok("DELETE", `wallets/${id}`);
  await world.settle();
  expect([quick.bodies, patient.bodies]).toMatchObject([[body], [body]]);
});
