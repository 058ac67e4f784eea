import { networks, Psbt, Transaction } from "bitcoinjs-lib";
import { expect } from "vitest";
import { claim } from "../../../testkit/api.ts";
import { paymentAt } from "../../../testkit/keys.ts";
import { needPackages, startNode, testWithNode } from "../../../testkit/node.ts";
import { relayed } from "../../../testkit/node-relay.ts";
import { spend } from "../../../testkit/regtest.js";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD, HOT, PAYER, THIEF } from "../../../testkit/wallets.js";

const BOTH = `wpkh(${COLD.origin}${COLD.xpub}/<0;1>/*)`;
const at = (path) => paymentAt(COLD, path).script;
const whole = (tx) => ({ tx, txid: tx.getId(), raw: Buffer.from(tx.toBuffer()) });

/** Pays a script from a mined coin, with the rest as change to nobody's. */
function pay(coin, script, sats, fee = 20_000n) {
  const { tx } = spend(coin, { fee: fee + sats });
  tx.outs.unshift({ script, value: sats });
  return whole(tx);
}

/** Really signs for the first output of `from`, which is the cold wallet's at `path`. */
function signed(from, path, outputs) {
  const psbt = new Psbt({ network: networks.regtest });
  const pubkey = COLD.account.derive(`m/${path}`).publicKey;
  const masterFingerprint = Buffer.from(COLD.origin.slice(1, 9), "hex");
  const bip32Derivation = [{ masterFingerprint, pubkey, path: `m/84'/1'/0'/${path}` }];
  psbt.addInput({
    hash: from.txid,
    index: 0,
    sequence: 0xfffffffd,
    witnessUtxo: from.tx.outs[0],
    bip32Derivation,
  });
  psbt.addOutputs(outputs.map(([script, value]) => ({ script, value })));
  const done = Psbt.fromBase64(COLD.sign(psbt.toBase64())).finalizeAllInputs();
  return whole(Transaction.fromHex(done.extractTransaction(true).toHex()));
}

async function towerOn(node, source = node.source()) {
  const world = await startTower({ sources: () => [source], settled: false });
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["wallet.*"] });
  const height = await node.rpc("getblockcount");
  await world.until(async () => (await world.status()).scannedHeight === height);
  async function watch(address, settings = {}) {
    const { id } = await owner.post("wallets", { address, ...settings });
    const get = (what = "") => owner.get(`wallets/${id}/${what}`);
    await world.until(async () => (await get()).history.coverage !== "reading");
    return {
      get,
      /** Waits for its confirmed, pending and spendable balances. */
      holds: (...expected) =>
        world.until(async () => {
          const { confirmed, pending, spendable } = (await get("summary")).balance;
          return String([confirmed, pending, spendable]) === String(expected);
        }),
    };
  }
  const hears = (type, { txid }) =>
    world.until(() =>
      hook.bodies.find((body) => body.type === `wallet.${type}` && body.data.txHash === txid),
    );
  return { ...world, owner, hook, watch, hears };
}

testWithNode("receives, is cheated, spends and is reorged on a real node", async () => {
  const node = await startNode();
  const { watch, hears, until } = await towerOn(node);
  const wallet = await watch(BOTH);
  const coin = await node.coin();
  const [promise, gift] = [
    pay(coin, at("0/19"), 900_000n),
    pay(coin, at("0/30"), 500_000n, 60_000n),
  ];
  await node.broadcast(promise);
  await wallet.holds(0, 900_000, 0);
  await node.broadcast(gift);
  expect((await hears("replaced", promise)).data.transaction.replacedBy).toBe(gift.txid);
  await wallet.holds(0, 500_000, 0);
  await node.mine();
  await wallet.holds(500_000, 0, 500_000);

  const payment = signed(gift, "0/30", [
    [at("1/0"), 380_000n],
    [HOT.script, 100_000n],
  ]);
  await node.broadcast(payment);
  expect((await hears("sent", payment)).data.transaction).toMatchObject({
    valueSats: "100000",
    feeSats: "20000",
    toAddress: HOT.address,
  });
  await wallet.holds(500_000, -120_000, 380_000);
  const [block] = await node.mine();
  await wallet.holds(380_000, 0, 380_000);

  await node.rpc("invalidateblock", block);
  await node.mineOnly();
  await node.mineOnly();
  await hears("reorged", payment);
  await wallet.holds(500_000, -120_000, 380_000);
  await node.mine();
  await wallet.holds(380_000, 0, 380_000);
  // The node runs one scan at a time.
  await until(async () => (await wallet.get()).history.coverage !== "reading");
  const { total_amount } = await node.rpc(
    "scantxoutset",
    "start",
    (await wallet.get()).descriptors,
  );
  expect(total_amount).toBe(0.0038);
});

testWithNode(
  "finds a cold wallet's old coins, far past the gap too, and rings before a theft is mined",
  async () => {
    const node = await startNode();
    const [near, far] = [
      pay(await node.coin(), at("0/2"), 700_000n),
      pay(await node.coin(), at("0/150"), 50_000n),
    ];
    await node.mineOnly([near, far]);
    await node.mine(15);
    await node.rpc("generatetodescriptor", 1, `raw(${at("1/1").toString("hex")})`);
    const { watch, hears, hook } = await towerOn(node);
    const wallet = await watch(BOTH, { cold: true });
    const { transactions, history } = await wallet.get("transactions");
    expect(history).toEqual({
      coverage: "coins",
      note: expect.stringContaining("only the coins that it held"),
    });
    expect(transactions[0].txType).toBe("coinbase");
    await wallet.holds(750_000 + Number(transactions[0].valueSats), 0, 750_000);
    expect(hook.types).toEqual(["wallet.created"]);

    const theft = signed(far, "0/150", [[THIEF.script, 30_000n]]);
    await node.broadcast(theft);
    expect((await hears("alert", theft)).data).toMatchObject({
      anomalyType: "cold_spend",
      details: { toAddress: THIEF.address },
    });
  },
);

testWithNode("a theft that is in the mempool when the watch begins rings", async () => {
  const node = await startNode();
  const gift = pay(await node.coin(), COLD.script, 700_000n);
  await node.mineOnly([gift]);
  const theft = signed(gift, "0/0", [[THIEF.script, 680_000n]]);
  await node.broadcast(theft);
  const { watch, hears } = await towerOn(node);
  const wallet = await watch(COLD.address, { cold: true });
  await hears("alert", theft);
  await wallet.holds(700_000, -700_000, 0);
});

testWithNode(
  "reads a whole history through block filters, and derives as the node does",
  async (context) => {
    const node = await startNode(["-blockfilterindex=1"]);
    await needPackages(node, context);
    const [a, b, c] = [COLD, HOT, PAYER].map(({ origin, xpub }) => `${origin}${xpub}/<0;1>/*`);
    const descriptors = [
      `sh(wsh(multi(2,${a},${b},${c})))`,
      `tr(${a},{pk(${b}),pk(${c})})`,
      `tr(${b},multi_a(2,${a},${c}))`,
      `tr(${c},sortedmulti_a(2,${a},${b}))`,
      `wsh(or_d(pk(${a}),and_v(v:pkh(${b}),older(144))))`,
    ];
    const gift = pay(await node.coin(), at("0/1"), 700_000n);
    await node.mineOnly([gift, signed(gift, "0/1", [[HOT.script, 680_000n]])]);
    for (const descriptor of descriptors) {
      const change = descriptor.replaceAll("<0;1>", "1");
      const { checksum } = await node.rpc("getdescriptorinfo", change);
      const [address] = await node.rpc("deriveaddresses", `${change}#${checksum}`, [2, 2]);
      const { scriptPubKey } = await node.rpc("validateaddress", address);
      await node.mineOnly([pay(await node.coin(), Buffer.from(scriptPubKey, "hex"), 5000n)]);
    }
    await node.mine(15);
    const { watch, until } = await towerOn(node);
    await until(async () => (await node.rpc("getindexinfo"))["basic block filter index"].synced);
    expect(await (await watch(BOTH)).get("transactions")).toMatchObject({
      history: { coverage: "full" },
      transactions: [{ direction: "sent", valueSats: "680000" }, { hash: gift.txid }],
    });
    for (const descriptor of descriptors) {
      const { balance } = await (await watch(descriptor, { gapLimit: 3 })).get("summary");
      expect(balance.confirmed, descriptor).toBe("5000");
    }
  },
);

/** A payment with change from an address far past the gap, and a gift. Only two coins are left. */
async function pastPayment(flags = undefined, bend = () => undefined) {
  const node = await startNode(flags);
  const [first, gift] = [
    pay(await node.coin(), at("0/70"), 900_000n),
    pay(await node.coin(), at("0/1"), 50_000n),
  ];
  const payment = signed(first, "0/70", [
    [at("1/1"), 200_000n],
    [HOT.script, 100_000n],
    [at("1/0"), 580_000n],
  ]);
  await node.mineOnly([first]);
  await node.mineOnly([payment, gift]);
  await node.mineOnly([signed(payment, "1/1", [[HOT.script, 180_000n]])]);
  await node.mine(15);
  if (flags?.includes("-prune=1")) {
    await node.mine(600);
    expect(await node.rpc("pruneblockchain", 400)).toBeGreaterThan(135);
  }
  const { relay, spec } = await relayed(node);
  relay.bend = bend;
  const { watch, hook } = await towerOn(node, spec);
  const wallet = await watch(BOTH, { cold: true });
  await wallet.holds(630_000, 0, 630_000);
  expect(hook.types).toEqual(["wallet.created"]);
  const { transactions } = await wallet.get("transactions");
  const rows = (await wallet.get("export")).split("\r\n").map((line) => line.split(","));
  const shown = ({ txid }) => {
    const { direction, valueSats, feeSats } = transactions.find(({ hash }) => hash === txid);
    const row = rows.find((cells) => cells.includes(txid));
    const cell = (name) => row[rows[0].indexOf(name)];
    expect([cell("direction"), cell("base_units")]).toEqual([direction, valueSats]);
    expect(cell("fee")).toBe(feeSats ? String(feeSats / 1e8) : "");
    return [direction, valueSats, feeSats];
  };
  return [shown(payment), shown(gift)];
}

const RECEIVED = ["received", "50000", null];

/** Plays a version from before `getrawtransaction` gave prevouts. */
const asVersion = (version) => (method, _, result) => {
  if (method === "getnetworkinfo") return { result: { ...result, version } };
  if (method !== "getrawtransaction" || !result?.vin) return undefined;
  return { result: { ...result, vin: result.vin.map(({ prevout: _, ...input }) => input) } };
};

testWithNode("without filters, a past payment is read from undo data", async (context) => {
  await needPackages(await startNode(), context);
  for (const bend of [undefined, asVersion(240_000)])
    expect(await pastPayment(undefined, bend)).toEqual([["sent", "100000", "20000"], RECEIVED]);
});

testWithNode("an old node shows a past payment, and its fee only with txindex", async () => {
  const old = asVersion(210_000);
  expect(await pastPayment(undefined, old)).toEqual([["sent", "100000", null], RECEIVED]);
  expect(await pastPayment(["-txindex=1"], old)).toEqual([["sent", "100000", "20000"], RECEIVED]);
});

testWithNode(
  "a coin whose block is pruned is called neither income nor change",
  async (context) => {
    await needPackages(await startNode(), context);
    expect(await pastPayment(["-prune=1", "-fastprune"])).toEqual([
      ["unknown", "580000", null],
      ["unknown", "50000", null],
    ]);
  },
);
