import { existsSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Psbt } from "bitcoinjs-lib";
import { expect, test, vi } from "vitest";
import {
  beginVault,
  cosign,
  createVault,
  EphemeralKey,
  finaliseSpend,
  finishVault,
  readBurns,
  readRequest,
  readStore,
  spendPsbt,
  VaultFolder,
  verifyStore,
  writeGuardFile,
  writeStore,
} from "../../src/lib/planner/index.ts";
import { DATA, ROOT, testWithData } from "../../testkit/needs.ts";
import { withBadSignature } from "../../testkit/sharded.ts";
import { tempFolder } from "../../testkit/stage.ts";
import { COLD, HOT, optionsOf, THIEF } from "../../testkit/wallets.js";

/** The arrays that the system's randomness was put into, and what they held then. */
const drawn = vi.hoisted(() => []);
vi.mock("node:crypto", async (original) => {
  const crypto = await original();
  function randomFillSync(array) {
    drawn.push(array);
    return drawn.rigged ? array.fill(7) : crypto.randomFillSync(array);
  }
  return { ...crypto, randomFillSync };
});

const check = async (json) => verifyStore(await readStore(JSON.stringify(json)));
const flipped = (hex, at) => hex.slice(0, at) + (hex[at] === "0" ? "1" : "0") + hex.slice(at + 1);

test("an ephemeral key is wiped after signing, and after a refusal too", async () => {
  drawn.length = 0;
  const held = [];
  await createVault(
    optionsOf({ progress: (work) => held.push(`${work} ${drawn[0].some(Boolean)}`) }),
  );
  expect([...new Set(held)]).toEqual(["Signing true", "Verifying false"]);
  await expect(createVault(optionsOf({ feeRate: 1000, shards: 100 }))).rejects.toThrow(/would eat/);
  expect(drawn.map((array) => array.some(Boolean))).toEqual([false, false]);
});

test("dice change the key, and never stand in for the system's randomness", () => {
  expect(new EphemeralKey("123456").publicKey).not.toBe(new EphemeralKey("123456").publicKey);
  drawn.rigged = true;
  const keys = ["123456", "123456", "123455", ""].map((dice) => new EphemeralKey(dice).publicKey);
  drawn.rigged = false;
  expect(keys.map((key) => keys.indexOf(key))).toEqual([0, 0, 2, 3]);
});

test.each([
  [
    /vault-1\/cold has a bad signature, in input 0/,
    ({ transactions: [first] }) => Object.assign(first, { hex: withBadSignature(first.hex) }),
  ],
  [
    /does not have the planned witness/,
    ({ transactions: [first] }) =>
      Object.assign(first, { hex: flipped(first.hex, first.hex.length - 20) }),
  ],
  [
    /vault-1\/cold is not the transaction/,
    ({ transactions: [first] }) => Object.assign(first, { hex: flipped(first.hex, 130) }),
  ],
  [
    /it is cut short/,
    ({ transactions: [first] }) => Object.assign(first, { hex: first.hex.slice(0, 100) }),
  ],
  [/release-3\/shard-3\/cold is missing/, ({ transactions }) => transactions.pop()],
  [
    /19 transactions, where 18 belong/,
    ({ transactions }) => transactions.push({ ...transactions[0], name: "extra" }),
  ],
  [/is not the transaction that the vault's terms call for/, ({ terms }) => terms.delay++],
  [/funding does not pay the vault/, ({ terms }) => Object.assign(terms, { amount: "9000000" })],
  [
    /does not pay the cold wallet that it names/,
    ({ wallets }) => Object.assign(wallets, { cold: THIEF.descriptor }),
  ],
  [
    /does not pay the hot key that it names/,
    ({ wallets }) => Object.assign(wallets, { hot: THIEF.descriptor }),
  ],
  [/at terms.hotKeys.0: it must be hex/, ({ terms }) => terms.hotKeys.fill("x")],
  [/a newer Belfry wrote it/, (store) => store.version++],
])("a store that was changed is refused: %s", async (message, change) => {
  const store = JSON.parse(writeStore((await createVault(optionsOf())).vault));
  await check(store);
  change(store);
  await expect(check(store)).rejects.toThrow(message);
});

test("burns are in neither the store nor what a tower gets, which has no opening either", async () => {
  const { vault, burns } = await createVault(optionsOf({ burns: true }));
  const [store, guard] = [writeStore(vault), writeGuardFile(vault)];
  expect(burns.filter(({ txid }) => (store + guard).includes(txid))).toEqual([]);
  const endings = JSON.parse(guard).transactions.map(({ name }) => name.split("/").at(-1));
  expect([...new Set(endings)]).toEqual(["cold", "sweep"]);
  expect(guard).not.toContain("tpub");
});

test("a vault can be saved to a folder that does not exist yet", async () => {
  const folder = new VaultFolder(join(tempFolder(), "vaults", "savings"));
  const created = await createVault(optionsOf());
  folder.claim();
  folder.save(created);
  expect(folder.store().toString()).toBe(writeStore(created.vault));
});

test("nothing to fund is written unless the store is", async () => {
  const path = tempFolder();
  mkdirSync(join(path, "vault-store.json.new"));
  const created = await createVault(optionsOf());
  expect(() => new VaultFolder(path).save(created)).toThrow(/Cannot write vault-store.json/);
  expect(existsSync(join(path, "funding.psbt"))).toBe(false);
});

test("two parties exchange PSBTs, and each checks the other", async () => {
  const key = new EphemeralKey();
  const { request, pending } = await beginVault(optionsOf({ burns: true }), key.publicKey);
  const asked = JSON.parse(request);
  const changed = (changes) => readRequest(JSON.stringify({ ...asked, ...changes }), key);
  await expect(readRequest(request, new EphemeralKey())).rejects.toThrow(/another cosigner's key/);
  await expect(changed({ psbts: asked.psbts.toReversed() })).rejects.toThrow(
    /not those of this vault/,
  );
  await expect(changed({ burns: false })).rejects.toThrow(/not those of this vault/);
  await expect(changed({ wallets: { ...asked.wallets, cold: THIEF.descriptor } })).rejects.toThrow(
    /cold wallet that it names/,
  );

  const reply = await cosign(await readRequest(request, key), key);
  expect(() => key.sign(Buffer.alloc(32))).toThrow(/wiped/);
  expect(asked.psbts.filter((psbt) => Psbt.fromBase64(psbt).data.inputs[0].partialSig)).toEqual([]);
  const [ours, theirs] = [JSON.parse(pending), JSON.parse(reply)].map(({ psbts }) =>
    Psbt.fromBase64(psbts[0]),
  );
  const { partialSig } = ours.combine(theirs).data.inputs[0];
  expect(partialSig).toHaveLength(2);

  const replying = (psbts) => finishVault(pending, JSON.stringify({ ...JSON.parse(reply), psbts }));
  await expect(replying(asked.psbts)).rejects.toThrow(/lacks a signature for vault-1\/cold/);
  theirs.data.inputs[0].partialSig[0].signature = partialSig.find(
    ({ pubkey }) => Buffer.from(pubkey).toString("hex") !== key.publicKey,
  ).signature;
  await expect(replying(JSON.parse(reply).psbts.with(0, theirs.toBase64()))).rejects.toThrow(
    /bad signature/,
  );
  const { vault, burns } = await finishVault(pending, reply);
  expect([vault.terms.ephemeralKeys.length, burns.length]).toEqual([2, 11]);
});

for (const kind of ["one-key", "two-keys", "ctv"]) {
  test(`a vault of format 1 opens whole, and can be spent from: ${kind}`, async () => {
    const folder = new VaultFolder(join(ROOT, "test/fixtures/vault-1", kind));
    const vault = await readStore(folder.store());
    await verifyStore(vault);
    expect(JSON.parse(writeStore(vault))).toEqual(JSON.parse(folder.store()));
    if (kind === "one-key")
      expect(await readBurns(vault, folder.read("burns.json"))).toHaveLength(6);
    for (const [coin, signer] of [
      ["split-1/shard-2", HOT],
      ["vault-2/cold", COLD],
    ]) {
      const { psbt, txid } = await spendPsbt(vault, { coins: [coin], to: THIEF.address });
      expect(finaliseSpend(vault, [signer.sign(psbt)]).txid).toBe(txid);
    }
  });
}

testWithData("python-vaults' tree is read whole, and a change to it is noticed", async () => {
  const text = readFileSync(join(DATA, "vaults/transaction-store.001.json"), "utf8");
  const store = await readStore(text);
  await verifyStore(store);
  const { tree } = store;
  expect(tree.steps.map(({ txid }) => txid)).toEqual(
    JSON.parse(text)
      .slice(1)
      .map(({ txid }) => txid),
  );
  expect(new Set(tree.steps.map(({ name }) => name)).size).toBe(61);
  expect(tree.step("vault-1/split").coins.map(({ delay }) => delay)).toEqual([
    0, 144, 288, 432, 576,
  ]);
  expect(tree.step("vault-1/split").wait).toBe(144);

  const tampered = (change) => {
    const entries = JSON.parse(text);
    change(entries, entries[2]);
    return check(entries);
  };
  const rewrite = (change) => (_, entry) => {
    entry.bitcoin_transaction = change(entry.bitcoin_transaction);
  };
  await expect(tampered(rewrite(withBadSignature))).rejects.toThrow(
    /vault-1\/cold has a bad signature/,
  );
  await expect(tampered(rewrite((hex) => flipped(hex, 220)))).rejects.toThrow(
    /another txid than it states/,
  );
  await expect(tampered((_, entry) => entry.outputs[1].amount++)).rejects.toThrow(/other amounts/);
  await expect(tampered((entries) => entries.splice(2, 2))).rejects.toThrow(
    /vault-1 has no way to cold/,
  );
});
