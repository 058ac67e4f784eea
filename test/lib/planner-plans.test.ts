// Plans are judged from their bytes, as bitcoinjs-lib reads them.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { Output } from "@bitcoinerlab/descriptors-scure";
import { secp256k1 } from "@noble/curves/secp256k1.js";
import { crypto, opcodes, script, Transaction } from "bitcoinjs-lib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { templateHasher } from "../../src/lib/bitcoin/ctv.ts";
import { createVault, Plan, VaultError } from "../../src/lib/planner/index.ts";
import { DATA, testWithData } from "../../testkit/needs.ts";
import { COLD, coinOf, HOT, optionsOf } from "../../testkit/wallets.js";

const hex = (bytes) => Buffer.from(bytes).toString("hex");
const KEYS = Array.from({ length: 14 }, (_, n) => hex(HOT.account.deriveChild(n).publicKey));
const FUNDING = `${"22".repeat(32)}:1`;
const sum = (outputs) => outputs.reduce((total, { value }) => total + value, 0n);
const p2wsh = (lock) => `0020${hex(crypto.sha256(lock))}`;

const templateOf = ({ version, locktime, ins, outs }) => ({
  version,
  lockTime: locktime,
  inputs: ins.map(({ sequence, script }) => ({ sequence, scriptSig: script })),
  outputs: outs.map(({ value, script }) => ({ sats: value, script })),
});

const anyTerms = fc
  .record({
    amount: fc.oneof(fc.bigInt(1n, 2_000_000n), fc.bigInt(1n, 2_100_000_000_000_000n)),
    shards: fc.integer({ min: 1, max: 7 }),
    delay: fc.oneof(fc.integer({ min: 1, max: 200 }), fc.integer({ min: 1, max: 65_535 })),
    step: fc.oneof(fc.integer({ min: 1, max: 200 }), fc.integer({ min: 1, max: 12_000 })),
    feeRate: fc.integer({ min: 10, max: 2000 }).map((tenths) => tenths / 10),
    anchor: fc.constantFrom("p2a", "p2wsh"),
    signers: fc.integer({ min: 0, max: 2 }),
    coldScript: fc.constantFrom(
      hex(COLD.script),
      `5120${KEYS[0].slice(2)}`,
      `a914${"33".repeat(20)}87`,
    ),
  })
  .map(({ signers, ...terms }) => ({
    ...terms,
    network: "regtest",
    covenant: signers > 0 ? "keys" : "ctv",
    hotKeys: KEYS.slice(0, terms.shards),
    ephemeralKeys: KEYS.slice(12, 12 + signers),
  }));

/** Every output of a plan, with the transactions that spend it and the script that they show. */
function coinsOf(plan, drafts) {
  const coins = new Map([[FUNDING, { value: plan.terms.amount, script: plan.script, spends: [] }]]);
  for (const draft of drafts) {
    const tx = Transaction.fromBuffer(draft.unsigned);
    const inputs = tx.ins.map(({ hash, index }) =>
      coins.get(`${hex(Buffer.from(hash).reverse())}:${index}`),
    );
    const outputs = tx.outs.map((output) => ({ ...output, spends: [] }));
    for (const [vout, output] of outputs.entries()) coins.set(`${tx.getId()}:${vout}`, output);
    for (const [n, coin] of inputs.entries())
      coin.spends.push({ tx, n, inputs, outputs, draft, ...draft.inputs[n] });
  }
  return coins;
}

function hotBranchOf(lock) {
  const items = script.decompile(lock);
  const at = items.indexOf(opcodes.OP_CHECKSEQUENCEVERIFY);
  if (at < 0) return undefined;
  const operand = items[at - 1];
  return {
    key: hex(items[0]),
    delay:
      typeof operand === "number" ? operand - opcodes.OP_RESERVED : script.number.decode(operand),
  };
}

/** Returns what is wrong with a coin and with all that follows from it. `age` is in blocks since the first opening. */
function* faultsOf(terms, coin, ripeAts, age = 0) {
  const isCold = ({ script }) => hex(script) === terms.coldScript;
  if (
    !coin.spends.some(
      ({ tx, outputs }) =>
        tx.ins.length === 1 && tx.ins[0].sequence >= 2 ** 31 && outputs.slice(1).every(isCold),
    )
  ) {
    yield "a coin has no push to cold that is valid at once";
  }
  for (const { tx, n, inputs, outputs, lock, route, draft } of coin.spends) {
    if (p2wsh(lock) !== hex(coin.script)) yield `${draft.name} shows another script`;
    if (terms.covenant === "ctv" && !hex(lock).includes(hex(templateHasher(templateOf(tx))(n))))
      yield `${draft.name} is not in its covenant`;
    tx.setWitness(n, [...terms.ephemeralKeys.map(() => Buffer.alloc(72)), ...route, lock]);
    if (n < inputs.length - 1) continue;
    const [anchor, ...made] = outputs;
    const fee = sum(inputs) - sum(outputs);
    if (fee !== draft.fee || tx.getId() !== draft.txid) yield `${draft.name} misstates itself`;
    if (Number(fee) < terms.feeRate * tx.virtualSize() - 1e-6)
      yield `${draft.name} pays too little`;
    if (Number(fee) > terms.feeRate * tx.virtualSize() * 1.05 + 1)
      yield `${draft.name} pays too much`;
    if (
      anchor.value !== (anchor.script.length === 4 ? 240n : 330n) ||
      made.some(({ value }) => value < 546n)
    )
      yield `${draft.name} has dust`;
    if (made.every(isCold)) continue;

    const openedAt = age + (tx.ins[0].sequence < 2 ** 31 ? tx.ins[0].sequence : 0);
    const hot = made.map(({ spends }) => hotBranchOf(spends[0].lock));
    const ripe = [
      ...ripeAts,
      ...hot.filter(Boolean).map(({ key, delay }) => `${key} ${openedAt + delay}`),
    ];
    // Whichever way the vault is opened, and however fast, shard n ripens n steps after the first.
    const planned = terms.hotKeys.map((key, place) => `${key} ${terms.delay + place * terms.step}`);
    if (ripe.join() !== planned.slice(0, hot.every(Boolean) ? undefined : ripe.length).join())
      yield `${draft.name} has a wrong delay or key`;
    for (const next of made) yield* faultsOf(terms, next, ripe, openedAt);
  }
}

test("over thousands of plans, value is conserved, each delay is right and every coin can go to cold", async () => {
  const tally = { planned: 0, eaten: 0, late: 0 };
  const property = fc.asyncProperty(anyTerms, async (terms) => {
    let plan;
    try {
      plan = new Plan(terms);
    } catch (error) {
      const late = terms.delay + (terms.shards - 1) * terms.step > 65_535;
      expect(error).toBeInstanceOf(VaultError);
      expect(error.message).toMatch(late ? /BIP 68/ : /would eat/);
      if (!late)
        expect(Number(terms.amount) / terms.shards).toBeLessThan(2000 * terms.feeRate + 3000);
      tally[late ? "late" : "eaten"]++;
      return;
    }
    const drafts = await plan.drafts(FUNDING);
    expect([...faultsOf(terms, coinsOf(plan, drafts).get(FUNDING), [])]).toEqual([]);
    expect(new Set(drafts.map(({ name }) => name)).size).toBe(drafts.length);
    tally.planned++;
  });
  await fc.assert(property, { numRuns: 3000, seed: 7 });
  expect(tally.planned).toBeGreaterThan(2000);
  expect(Math.min(tally.eaten, tally.late)).toBeGreaterThan(20);
});

test("the judge of those plans notices a changed delay", async () => {
  const { vault } = await createVault(optionsOf());
  const plan = new Plan(vault.terms);
  const root = coinsOf(plan, await plan.drafts(FUNDING)).get(FUNDING);
  expect([...faultsOf({ ...vault.terms, step: 9 }, root, [])]).toContain(
    "vault-1/split has a wrong delay or key",
  );
});

test("a split of too many shards for one sweep has several, each within what TRUC allows", async () => {
  const { vault } = await createVault(optionsOf({ funding: coinOf(undefined, 10n ** 9n) }));
  const terms = {
    ...vault.terms,
    shards: 100,
    hotKeys: Array(100).fill(KEYS[0]),
    ephemeralKeys: KEYS.slice(12),
  };
  const sweeps = (await new Plan(terms).drafts(FUNDING)).filter(({ kind }) => kind === "sweep");
  expect(Math.max(...sweeps.map(({ fee }) => Number(fee) / terms.feeRate))).toBeLessThanOrEqual(
    10_000,
  );
  const first = sweeps.filter(({ name }) => name.startsWith("split-1/"));
  expect(first.map(({ name, coins }) => [name, coins[0].shards])).toEqual([
    ["split-1/sweep", [1, 50]],
    ["split-1/sweep-2", [51, 100]],
  ]);
  expect(new Set(first.flatMap(({ spends }) => spends)).size).toBe(100);
});

test("noble accepts every signature, over bitcoinjs-lib's digest", async () => {
  const { vault, burns } = await createVault(optionsOf({ burns: true }));
  const key = Buffer.from(vault.terms.ephemeralKeys[0], "hex");
  expect([vault.drafts.length, burns.length]).toEqual([18, 11]);
  for (const { raw, spends } of [...vault.drafts, ...burns]) {
    const tx = Transaction.fromBuffer(raw);
    for (const [n, { witness }] of tx.ins.entries()) {
      const { signature, hashType } = script.signature.decode(witness[0]);
      const digest = tx.hashForWitnessV0(
        n,
        witness.at(-1),
        vault.tree.coin(spends[n]).sats,
        hashType,
      );
      expect([hashType, secp256k1.verify(signature, digest, key, { prehash: false })]).toEqual([
        1,
        true,
      ]);
    }
  }
});

test("a shard's script is the miniscript that the docs name", async () => {
  const { vault } = await createVault(optionsOf());
  for (const [ephemeralKeys, planned] of [
    [[KEYS[12]], `pk(${KEYS[12]})`],
    [KEYS.slice(12), `and_v(v:pk(${KEYS[12]}),pk(${KEYS[13]}))`],
  ]) {
    const drafts = await new Plan({ ...vault.terms, ephemeralKeys }).drafts(FUNDING);
    const [{ lock }] = drafts.find(({ name }) => name === "split-1/shard-3/cold").inputs;
    const descriptor = `wsh(andor(pk(${vault.terms.hotKeys[2]}),older(28),${planned}))`;
    expect(hex(new Output({ descriptor }).getWitnessScript())).toBe(hex(lock));
  }
});

testWithData("template hashes match BIP 119's vectors", () => {
  const cases = JSON.parse(
    gunzipSync(readFileSync(join(DATA, "vectors/bip119-ctvhash.json.gz"))),
  ).slice(1, -1);
  expect(cases.flatMap(({ result }) => result)).toHaveLength(400);
  for (const { hex_tx, spend_index, result } of cases) {
    const hasher = templateHasher(templateOf(Transaction.fromHex(hex_tx)));
    expect(spend_index.map((index) => hex(hasher(index)))).toEqual(result);
  }
});

test("under BIP 119, each witness leads its script to the hash of its own transaction", async () => {
  const { vault } = await createVault(optionsOf({ covenant: "ctv", shards: 4 }));
  const { OP_IF, OP_NOTIF, OP_ELSE, OP_ENDIF, OP_CHECKSIG, OP_NOP4 } = opcodes;
  expect(vault.terms.ephemeralKeys).toEqual([]);
  for (const { name, raw } of vault.drafts) {
    const tx = Transaction.fromBuffer(raw);
    for (const [n, { witness }] of tx.ins.entries()) {
      const [stack, branches, checked] = [witness.slice(0, -1), [], []];
      for (const item of script.decompile(witness.at(-1))) {
        const runs = branches.every(Boolean);
        if (item === OP_IF || item === OP_NOTIF)
          branches.push(runs && stack.pop().length > 0 === (item === OP_IF));
        else if (item === OP_ELSE) branches.push(!branches.pop());
        else if (item === OP_ENDIF) branches.pop();
        else if (runs && item === OP_CHECKSIG) stack.pop();
        else if (runs && item === OP_NOP4) checked.push(stack.at(-1));
        else if (runs) stack.push(item);
      }
      const expected = [hex(templateHasher(templateOf(tx))(n))];
      expect([checked.map(hex), stack.map(hex)], name).toEqual([expected, expected]);
    }
  }
});
