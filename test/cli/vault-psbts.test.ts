// What a signer finds in the PSBTs of `belfry vault`. bitcoinjs-lib and a real node read them.
import { readFileSync } from "node:fs";
import { Transaction as Scure } from "@scure/btc-signer";
import { networks, Psbt, payments, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import {
  createVault,
  finaliseFunding,
  finaliseSpend,
  spendPsbt,
} from "../../src/lib/planner/index.ts";
import { paymentAt } from "../../testkit/keys.ts";
import { needPackages, startNode, testWithNode } from "../../testkit/node.ts";
import { keysUnderXpubs } from "../../testkit/psbts.ts";
import { initFlags, vaultFolder } from "../../testkit/sharded.ts";
import { COLD, HOT, optionsOf, PAYER, THIEF, wallet } from "../../testkit/wallets.js";

const network = networks.regtest;
const SPARE = wallet("spare");
const MULTISIG = `wsh(sortedmulti(2,${COLD.key},${SPARE.key},${THIEF.xpub}/0/*))`;

function expectComplete(base64, keys) {
  const psbt = Psbt.fromBase64(base64.trim(), { network });
  expect(psbt.data.globalMap.globalXpub).toHaveLength(keys);
  for (const [n, input] of psbt.data.inputs.entries()) {
    expect(Transaction.fromBuffer(input.nonWitnessUtxo).getHash()).toEqual(psbt.txInputs[n].hash);
    expect(keysUnderXpubs(psbt, input)).toHaveLength(keys);
  }
  return psbt;
}

const keyAt = ({ account }, path) => account.derive(`m/${path}`).publicKey;

function parentPaying(...scripts) {
  const parent = new Transaction();
  parent.setWitness(parent.addInput(Buffer.alloc(32, 1), 0), [Buffer.of(1)]);
  for (const script of scripts) parent.addOutput(script, 5_000_000n);
  return parent;
}

test.each([
  ["a shard", "split-1/shard-2", COLD.descriptor, 1],
  ["a key", "vault-1/cold", COLD.descriptor, 1],
  ["an xpub without an origin", "vault-1/cold", COLD.xpub, 1],
  ["nested segwit", "vault-1/cold", `sh(wpkh(${COLD.key}))`, 1],
  ["taproot", "vault-1/cold", `tr(${COLD.key})`, 1],
  ["a multisig", "vault-1/cold", MULTISIG, 3],
])("a spend from %s has its xpubs, origins and parents", async (_, coin, cold, keys) => {
  const { ok } = vaultFolder();
  await ok("init", ...initFlags({ cold }));
  const to = `bitcoin:${THIEF.address}?label=Shop`;
  const psbt = expectComplete(await ok("spend", coin, "--to", to, "--offline"), keys);
  expect(psbt.txOutputs).toMatchObject([{ address: THIEF.address }]);
});

test("a spend of whole coins is not passed off as the payment of a link's amount", async () => {
  const { ok, refused } = vaultFolder();
  await ok("init", ...initFlags());
  const to = `bitcoin:${THIEF.address}?amount=0.01`;
  expect(await refused("spend", "vault-1/cold", "--offline", "--to", to)).toMatch(
    /asks for 1,000,000 sats, but this command sends whole coins/,
  );
});

test("a funding from coins takes its details from the wallet and the parents, or warns", async () => {
  const owned = ["0/3", "1/40"].map((path) => paymentAt(PAYER, path));
  const parent = parentPaying(...owned.map(({ script }) => script));
  const coin = owned.map(({ address }, n) => `${parent.getId()}:${n}:5000000:${address}`);
  const bare = { coin, amount: 7_000_000, change: paymentAt(PAYER, "1/41").address };
  expect((await vaultFolder().attempt(["init", ...initFlags(bare)])).stderr).toMatch(
    /Warning: funding.psbt lacks .*origins.*parent.* with --funding-wallet and --parent/,
  );

  const { attempt, refused, put, at, ok } = vaultFolder();
  const file = put("parent.txn", parent.toBuffer());
  const flags = (changes) =>
    initFlags({ ...bare, "funding-wallet": PAYER.descriptor, parent: file, ...changes });
  for (const [changes, fault] of [
    [{ "funding-wallet": HOT.descriptor }, /input 0 is at none of the first 1000 addresses/],
    [{ "funding-wallet": PAYER.account.privateExtendedKey }, /funding wallet: .* private key/],
    [{ parent: parentPaying(HOT.script).toHex() }, /spends no coin of the parent/],
    [{ parent: parent.getId() }, /not a whole transaction/],
    [
      { coin: coin[0].replace(":5000000", ":50000000") },
      /holds 5,000,000 sats, and not 50,000,000/,
    ],
    [{ coin: coin[0].replace(":0:", ":1:") }, /is at another address/],
    [{ coin: coin[0].replace(":0:", ":2:") }, /has no output 2/],
  ])
    expect(await refused("init", ...flags(changes))).toMatch(fault);
  const { code, stderr } = await attempt(["init", ...flags()]);
  expect([code, stderr]).toEqual([0, expect.not.stringContaining("Warning")]);
  const unsigned = readFileSync(at("funding.psbt"), "utf8");
  const psbt = expectComplete(unsigned, 1);
  expect(psbt.data.outputs.map((output) => keysUnderXpubs(psbt, output).length)).toEqual([0, 1]);
  const signed = put("signed.psbt", PAYER.sign(unsigned));
  const raw = await ok("broadcast", "funding", "--signed", signed, "--offline");
  expect(raw.trim()).toBe(
    Psbt.fromBase64(PAYER.sign(unsigned)).finalizeAllInputs().extractTransaction().toHex(),
  );
});

/** From a 2-of-2 wallet, and as bare as Core's `createpsbt` makes it. */
function multisigFunding() {
  const pubkeys = [PAYER, SPARE].map((one) => keyAt(one, "0/2"));
  const { output } = payments.p2wsh({ redeem: payments.p2ms({ m: 2, pubkeys }) });
  const parent = parentPaying(output);
  const psbt = new Psbt()
    .addInput({ hash: parent.getId(), index: 0 })
    .addOutput({ script: output, value: 4_990_000n });
  const descriptor = `wsh(multi(2,${PAYER.key},${SPARE.key}))`;
  return { psbt: psbt.toBase64(), wallet: descriptor, parents: [parent.toHex()] };
}

const inVersionTwo = (base64) =>
  Scure.fromPSBT(Buffer.from(base64, "base64"), { disableScriptCheck: true }).toPSBT(2);

test("a draft gets the details that it lacks, and keeps those that it has", async () => {
  const funding = multisigFunding();
  const { vault } = await createVault(optionsOf({ funding }));
  expect(expectComplete(vault.funding.psbt, 2).data.outputs).toEqual([{}]);
  for (const again of [{}, funding]) {
    const next = await createVault(optionsOf({ funding: { ...again, psbt: vault.funding.psbt } }));
    expectComplete(next.vault.funding.psbt, 2);
  }
});

/** As SeedSigner and Krux return it, to keep their QR codes short. */
function stripped(base64) {
  const psbt = Psbt.fromBase64(base64);
  delete psbt.data.globalMap.globalXpub;
  psbt.data.inputs = psbt.data.inputs.map(({ partialSig }) => ({ partialSig }));
  return psbt.toBase64();
}

test.each([
  ["stripped to its signatures", stripped],
  ["in version 2", inVersionTwo],
])("a funding and a spend may come back %s", async (_, encode) => {
  const { vault } = await createVault(optionsOf({ funding: multisigFunding() }));
  const signed = [PAYER, SPARE].map((signer) => signer.sign(vault.funding.psbt));
  const [first, second] = signed.map((one) => Psbt.fromBase64(one));
  const expected = first.combine(second).finalizeAllInputs().extractTransaction().toHex();
  expect(finaliseFunding(vault, signed.map(encode)).raw.toString("hex")).toBe(expected);
  const { psbt } = await spendPsbt(vault, { coins: ["split-1/shard-1"], to: THIEF.address });
  expect(finaliseSpend(vault, [encode(HOT.sign(psbt))]).raw).toEqual(
    finaliseSpend(vault, [HOT.sign(psbt)]).raw,
  );
});

testWithNode("Core reads the xpubs, origins and parents of a vault's PSBTs", async (context) => {
  const node = await startNode();
  await needPackages(node, context);
  const { vault } = await createVault(optionsOf({ funding: multisigFunding(), cold: MULTISIG }));
  const spend = async (coin) => (await spendPsbt(vault, { coins: [coin], to: THIEF.address })).psbt;
  for (const [psbt, signers] of [
    [vault.funding.psbt, [PAYER, SPARE]],
    [await spend("split-1/shard-3"), [HOT]],
    [await spend("vault-1/cold"), [COLD, SPARE]],
  ]) {
    const { global_xpubs, inputs, tx } = await node.rpc("decodepsbt", psbt);
    for (const { xpub, origin } of signers) {
      const master_fingerprint = origin.slice(1, 9);
      expect(global_xpubs).toContainEqual({ xpub, master_fingerprint, path: "m/84h/1h/0h" });
      expect(inputs[0].bip32_derivs).toContainEqual(
        expect.objectContaining({ master_fingerprint }),
      );
    }
    expect(inputs[0].non_witness_utxo.txid).toBe(tx.vin[0].txid);
  }
});
