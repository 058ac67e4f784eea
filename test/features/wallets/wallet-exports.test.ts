import { address as addresses, networks, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { Secret } from "../../../src/core/store/secret.ts";
import { sealKeys } from "../../../src/features/wallets/wallet.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { claim } from "../../../testkit/api.ts";
import { electrumWallet, testWithElectrum } from "../../../testkit/electrum-wallet.ts";
import { exported, FIRST_ADDRESSES } from "../../../testkit/exports.ts";
import { paymentAt } from "../../../testkit/keys.ts";
import { startNode, startWalletNode, testWithNode } from "../../../testkit/node.ts";
import { spend } from "../../../testkit/regtest.js";
import { startTower } from "../../../testkit/tower.ts";
import { COLD, HOT, THIEF } from "../../../testkit/wallets.js";

const secretKey = Buffer.alloc(32, 7);
const scriptOf = (address) => Buffer.from(addresses.toOutputScript(address, networks.regtest));

async function tower(node = undefined) {
  const world = await startTower({
    secretKey,
    ...(node && { sources: () => [node.source()], settled: false }),
  });
  const owner = await claim(world);
  if (node) {
    const height = await node.rpc("getblockcount");
    await world.until(async () => (await world.status()).scannedHeight === height);
  }
  const until = (check) =>
    world.until(async () => {
      if (!node) await world.settle();
      return check();
    });
  const isRead = (id) =>
    until(async () => (await owner.get(`wallets/${id}`)).history.coverage !== "reading");
  return Object.assign(world, {
    owner,
    isRead,
    async watch(address) {
      const wallet = await owner.post("wallets", { address, cold: true });
      await isRead(wallet.id);
      return wallet;
    },
    holds: ({ id }, sats) =>
      until(
        async () => (await owner.get(`wallets/${id}/summary`)).balance.confirmed === String(sats),
      ),
    rings: ({ id }, txid) =>
      until(async () =>
        (await owner.get(`wallets/${id}/alerts`)).alerts.some(
          ({ anomalyType, txHash }) => anomalyType === "cold_spend" && txHash === txid,
        ),
      ),
    checksOf: async ({ id }) =>
      (await owner.get("protection")).checks.filter(({ about }) => about === `wallet:${id}`),
  });
}

test("every export shows its coins, and rings when one is spent", async () => {
  const { chain, owner, watch, holds, rings } = await tower();
  for (const [name, [{ receive, change }]] of Object.entries(FIRST_ADDRESSES)) {
    const wallet = await watch(exported(name));
    expect(wallet.understood.accounts[0], name).toMatchObject({ receive, change });
    expect((await owner.get(`wallets/${wallet.id}`)).accounts).toContainEqual(
      wallet.understood.accounts[0],
    );
    expect((await owner.get(`wallets/${encodeURIComponent(wallet.address)}`)).id, name).toBe(
      wallet.id,
    );
    const paid = chain.pay(scriptOf(receive), 70_000n);
    chain.mine([paid, chain.pay(scriptOf(change), 5000n)]);
    await holds(wallet, 75_000);
    const theft = chain.spend(outpoint(paid.txid, 0));
    chain.broadcast(theft);
    await rings(wallet, theft.txid);
  }
});

test("an export given to the import is one wallet, and a preview stores nothing", async () => {
  const { owner } = await tower();
  for (const [name, [first]] of Object.entries(FIRST_ADDRESSES)) {
    const file = Buffer.from(`\ufeff${exported(name)}`, name.endsWith("json") ? "utf16le" : "utf8");
    const preview = await owner.post("wallets/preview", { address: exported(name) });
    expect(preview, name).toMatchObject({ network: "regtest", overlaps: [] });
    expect(preview.firstAddressVerified, name).toBe(/bsms|generic/.test(name));
    expect(
      (await owner.post("wallets/import?preview=true", file)).understood.accounts[0],
    ).toMatchObject(first);
    expect(await owner.post("wallets/import", file), name).toMatchObject({
      added: 1,
      existing: 0,
      errors: [],
    });
    expect(
      (await owner.post("wallets/preview", { address: exported(name) })).overlaps,
    ).toMatchObject([{ isSame: true }]);
    expect((await owner.post("wallets/preview", { address: first.change })).overlaps).toMatchObject(
      [{ isSame: false }],
    );
  }
  const { wallets } = await owner.get("wallets");
  expect(wallets).toHaveLength(Object.keys(FIRST_ADDRESSES).length);
  expect(wallets.map(({ label }) => label)).toEqual(
    expect.arrayContaining(["Family", "Heirs", "Cold"]),
  );
  const refused = await owner.post(
    "wallets/import",
    Buffer.from(exported("wrong-first-address.bsms")),
  );
  expect(refused).toMatchObject({
    added: 0,
    errors: [{ error: expect.stringContaining("first address") }],
  });
  const two = [COLD, HOT].flatMap(({ descriptor }) => [
    descriptor,
    descriptor.replace("/0/*", "/1/*"),
  ]);
  expect(await owner.post("wallets/import", Buffer.from(two.join("\n")))).toMatchObject({
    added: 2,
    errors: [],
  });
});

test("the import takes a wallet file whose history makes it larger than a spreadsheet may be", async () => {
  const { owner } = await tower();
  const name = "electrum-multisig.json";
  const history = Array.from({ length: 3000 }, (_, n) => [
    n.toString(16).padStart(64, "0"),
    "ab".repeat(1000),
  ]);
  const file = { ...JSON.parse(exported(name)), transactions: Object.fromEntries(history) };
  expect(await owner.post("wallets/import", Buffer.from(JSON.stringify(file)))).toMatchObject({
    added: 1,
    errors: [],
    understood: { accounts: [FIRST_ADDRESSES[name][0]] },
  });
});

test("the import says what it leaves of a file that is nearly an export", async () => {
  const { owner } = await tower();
  const preview = (text) => owner.post("wallets/import?preview=true", Buffer.from(text));
  const list = JSON.stringify(
    [COLD.descriptor, HOT.address].map((address) => ({ address, cold: true })),
  );
  expect(await preview(list)).toMatchObject({
    added: 0,
    errors: [{ error: expect.stringContaining("as CSV") }],
  });
  for (const text of [
    `Cold: ${COLD.descriptor}\nHot: ${HOT.descriptor}`,
    `${COLD.address},cold\n${HOT.address},savings`,
  ])
    expect(await preview(text)).toMatchObject({
      added: 2,
      warnings: [{ warning: expect.stringContaining("cold") }],
    });
  const labelled = await preview(`${COLD.descriptor},Ledger(old)\n${HOT.descriptor},Trezor(new)`);
  expect(labelled.wallets.map(({ after }) => after.label)).toEqual(["Ledger(old)", "Trezor(new)"]);
});

test("the ranges in Core's descriptors are watched, and a later export widens them", async () => {
  const { chain, owner, watch, holds } = await tower();
  const listing = (fields) =>
    JSON.stringify({ descriptors: [{ desc: COLD.descriptor, ...fields }] });
  const pay = (position, sats) =>
    chain.mine([chain.pay(paymentAt(COLD, `0/${position}`).script, sats)]);
  pay(31, 300_000n);
  const wallet = await watch(listing({ next_index: 31 }));
  await holds(wallet, 300_000);
  pay(120, 20_000n);
  expect((await watch(listing({ next_index: 32, range: [0, 120] }))).id).toBe(wallet.id);
  await holds(wallet, 320_000);
  const far = await watch(listing({ desc: HOT.descriptor, range: [900_000, 900_030] }));
  expect(far.understood.addresses).toBe(20 + 31 + 20);
  chain.mine([chain.pay(paymentAt(HOT, "0/900030").script, 1000n)]);
  await holds(far, 1000);
  const endless = await owner.call("POST", "wallets", {
    address: listing({ range: [0, 999_999] }),
  });
  expect(endless).toMatchObject({
    status: 400,
    body: { error: expect.stringContaining("at most 200000") },
  });
});

test("a wallet that an earlier Belfry misread is read again, and its missed spend rings", async () => {
  const world = await tower();
  const { chain, owner, watch, holds, rings, checksOf } = world;
  // One whose keys cannot be read comes first, and must hold up neither of the others.
  const damaged = await watch(`wpkh(${COLD.xpub}/9/*)`);
  const stored = {};
  for (const [name, { xpub }] of [
    ["nunchuk.bsms", COLD],
    ["wrong-first-address.bsms", HOT],
  ])
    stored[name] = { ...(await watch(`wpkh(${xpub}/7/*)`)), descriptors: [`wpkh(${xpub}/7/*)`] };
  const [{ receive, change }] = FIRST_ADDRESSES["nunchuk.bsms"];
  const paid = chain.pay(scriptOf(receive), 70_000n);
  const theft = chain.spend(outpoint(paid.txid, 0));
  chain.mine([paid, chain.pay(scriptOf(change), 5000n)]);
  chain.mine([theft]);
  await world.settle();
  await world.tower.store.write(async (tx) => {
    const damage = tx.db.updateTable("wallets").set({ keys_sealed: Buffer.alloc(64), reader: 1 });
    await damage.where("handle", "=", damaged.id).execute();
    for (const [name, { id, descriptors }] of Object.entries(stored)) {
      const keys = { given: exported(name), descriptors };
      const keys_sealed = sealKeys(new Secret(secretKey), { handle: id, workspace_id: 1 }, keys);
      await tx.db
        .updateTable("wallets")
        .set({ keys_sealed, reader: 1 })
        .where("handle", "=", id)
        .execute();
    }
    tx.announce("wallets");
  });
  const wallet = stored["nunchuk.bsms"];
  await holds(wallet, 5000);
  await rings(wallet, theft.txid);
  expect((await owner.get(`wallets/${encodeURIComponent(exported("nunchuk.bsms"))}`)).id).toBe(
    wallet.id,
  );
  expect((await watch(exported("nunchuk.bsms"))).id).toBe(wallet.id);
  expect(await checksOf(stored["wrong-first-address.bsms"])).toMatchObject([
    { state: "failed", reason: expect.stringContaining("first address") },
  ]);
});

test("a cold wallet is a warning until it is seen to hold a coin, and once it is emptied", async () => {
  const { chain, watch, holds, checksOf } = await tower();
  const wallet = await watch(COLD.descriptor);
  const isEmpty = async () =>
    (await checksOf(wallet)).some(
      ({ state, reason }) => state === "warning" && /no coins/.test(reason),
    );
  expect(await isEmpty()).toBe(true);
  const paid = chain.pay(COLD.script, 70_000n);
  chain.mine([paid]);
  await holds(wallet, 70_000);
  expect(await checksOf(wallet)).toEqual([]);
  chain.mine([chain.spend(outpoint(paid.txid, 0))]);
  await holds(wallet, 0);
  expect(await isEmpty()).toBe(true);
});

test("BIP 329 labels are shown on transactions and coins, and come back out", async () => {
  const { chain, owner, watch, holds } = await tower();
  const wallet = await watch(exported("labels.jsonl"));
  const [{ receive }] = FIRST_ADDRESSES["labels.jsonl"];
  const paid = chain.pay(scriptOf(receive), 70_000n);
  chain.mine([paid]);
  await holds(wallet, 70_000);
  const path = `wallets/${wallet.id}`;
  const upload = (...records) =>
    owner.call(
      "POST",
      `${path}/labels`,
      Buffer.from(records.map((one) => JSON.stringify(one)).join("\r\n")),
    );
  expect((await owner.get(`${path}/transactions`)).transactions).toMatchObject([{ label: "Shop" }]);
  expect((await owner.get(`${path}/coins`)).coins).toMatchObject([{ label: "Shop" }]);
  const output = { type: "output", ref: `${paid.txid}:0` };
  const { body } = await upload(
    { type: "tx", ref: paid.txid.toUpperCase(), label: "=Sale “1”" },
    { ...output, label: "é".repeat(300), spendable: false },
    { type: "tx", ref: "cd".repeat(32), label: "Theirs", origin: "wpkh([d34db33f/84'/0'/1'])" },
    { type: "spscan", ref: "spscan1q", label: "Unknown" },
  );
  expect(body).toEqual({ stored: 2, shortened: 1, forOtherWallets: 1, skipped: 1 });
  await upload({ ...output, label: "Savings" });
  expect((await owner.get(`${path}/transactions`)).transactions).toMatchObject([
    { label: "=Sale “1”" },
  ]);
  expect((await owner.get(`${path}/coins`)).coins).toMatchObject([{ label: "Savings" }]);
  expect((await owner.call("GET", `${path}/export`)).body).toContain("'=Sale “1”");
  const lines = (await owner.call("GET", `${path}/labels`)).body.trim().split("\n");
  expect(lines.map((line) => JSON.parse(line))).toEqual(
    expect.arrayContaining([
      { type: "tx", ref: paid.txid, label: "=Sale “1”" },
      { type: "addr", ref: receive, label: "Shop" },
      { ...output, label: "Savings", spendable: false },
    ]),
  );
  expect(lines).toHaveLength(5);
  expect((await upload(output, "oops")).body.error).toContain("line 2");
  await owner.call("DELETE", path);
  await owner.post("wallets", { address: wallet.address });
  expect((await owner.call("GET", `${path}/labels`)).body).toBeFalsy();
});

/** Mines a payment from one of the node's own coins. */
async function payOn(node, address, sats) {
  const { tx } = spend(await node.coin(), { fee: 20_000n + sats });
  tx.outs.unshift({ script: scriptOf(address), value: sats });
  await node.mineOnly([{ raw: Buffer.from(tx.toBuffer()) }]);
  return tx;
}

testWithElectrum(
  "Electrum's own wallet file is paid past its gap, spent by Electrum, and rings",
  async () => {
    const [node, signer, watcher] = [await startNode(), electrumWallet(), electrumWallet()];
    const { owner, watch, holds, rings, checksOf } = await tower(node);
    await signer.run(
      "restore",
      "sport shaft song ghost crucial witness alert extra hand crawl group dream",
    );
    const refused = await owner.call("POST", "wallets", { address: signer.file() });
    expect(refused.body.error).toContain("master public key");
    await watcher.run("restore", await signer.run("getmpk"));
    const [, past] = await Promise.all([
      signer.run("createnewaddress"),
      watcher.run("createnewaddress"),
    ]);
    await watcher.run("setlabel", past, "From Ada");
    const wallet = await watch(watcher.file());
    expect(wallet.understood).toMatchObject({
      format: "Electrum wallet",
      firstAddressVerified: true,
    });
    const paid = await payOn(node, past, 700_000n);
    await holds(wallet, 700_000);
    expect((await owner.get(`wallets/${wallet.id}/coins`)).coins).toMatchObject([
      { index: 20, label: "From Ada" },
    ]);
    expect(await checksOf(wallet)).toMatchObject([
      { state: "warning", reason: expect.stringContaining("only the coins") },
    ]);
    await signer.run("addtransaction", paid.toHex());
    const theft = await signer.run("payto", THIEF.address, "0.004", "--fee", "0.0002");
    await node.rpc("sendrawtransaction", theft);
    await rings(wallet, Transaction.fromHex(theft).getId());
    await node.mine();
    await holds(wallet, 280_000);
  },
);

testWithNode(
  "Core's own descriptors are paid past the gap, spent by Core, and ring",
  async (context) => {
    const node = await startWalletNode(context, ["-keypool=40"]);
    const { watch, holds, rings } = await tower(node);
    for (let n = 0; n < 31; n++) await node.rpc("getnewaddress");
    const wallet = await watch(JSON.stringify(await node.rpc("listdescriptors"), null, 2));
    expect(wallet.understood.accounts).toHaveLength(4);
    for (const type of ["bech32", "bech32m", "p2sh-segwit", "legacy"])
      await payOn(node, await node.rpc("getnewaddress", "", type), 300_000_000n);
    await holds(wallet, 1_200_000_000);
    const txid = await node.rpc("sendtoaddress", THIEF.address, 1);
    await rings(wallet, txid);
    await node.mine();
    await holds(wallet, Math.round((await node.rpc("getbalance")) * 1e8));
  },
);
