import { expand, networks } from "@bitcoinerlab/descriptors-scure";
import { Psbt, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { ADDRESS_TYPES } from "../../../src/lib/bitcoin/chain-codes.ts";
import {
  guardBitcoin,
  guardedTower,
  OTHER,
  PAYEE,
  scriptOf,
  to,
} from "../../../testkit/guarded.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { keysUnderXpubs } from "../../../testkit/psbts.ts";
import { cosigningProgram, endow, received, scanned } from "../../../testkit/wallet-commands.ts";

const STANDARD = { layout: "standard" };

test("a standard wallet receives at its descriptor's addresses, and spends with change", async () => {
  const world = await guardedTower([]);
  const wallet = await guardBitcoin(world, "Standard", STANDARD);
  expect(world.wallet.view.layout).toBe("bitgo");
  expect(wallet.view).toMatchObject({ layout: "standard", isKeyProven: false });
  expect(wallet.view.keys.belfry).toMatch(/^\[\w{8}\/48h\/1h\/0h\/2h\]tpub/);
  const paths = Object.values(wallet.view.keys).map((key) => `${key}/0/*`);
  for (const index of [0, 1, 2, 3]) {
    const descriptor = `wsh(sortedmulti(2,${paths}))`;
    const { payment } = expand({ descriptor, index, network: networks.regtest });
    expect(scriptOf(await wallet.address())).toEqual(Buffer.from(payment.output));
  }
  await world.fund([500_000n], wallet);
  const spend = await wallet.build(to(100_000));
  const { globalMap, inputs, outputs } = Psbt.fromBase64(spend.psbt).data;
  expect(globalMap.globalXpub).toHaveLength(3);
  expect(inputs[0].nonWitnessUtxo).toBeDefined();
  expect(inputs[0].bip32Derivation.map(({ path }) => path)).toContain("m/48'/1'/0'/2'/0/4");
  expect(outputs[1].bip32Derivation.map(({ path }) => path)).toContain("m/48'/1'/0'/2'/1/0");
  await wallet.submit(spend);
  await wallet.reaches(spend, "broadcast");
  expect((await world.owner.get(wallet.path)).isKeyProven).toBe(true);
});

/** Every key of an input or of change has to follow from a global xpub, by its origin. */
function expectComplete(base64) {
  const psbt = Psbt.fromBase64(base64);
  const { globalMap, inputs, outputs } = psbt.data;
  for (const [n, { nonWitnessUtxo }] of inputs.entries())
    expect(Transaction.fromBuffer(nonWitnessUtxo).getHash()).toEqual(psbt.txInputs[n].hash);
  const change = outputs.filter((output) => Object.keys(output).length > 0);
  expect([globalMap.globalXpub.length, change.length]).toEqual([3, 1]);
  for (const part of [...inputs, ...change]) expect(keysUnderXpubs(psbt, part)).toHaveLength(3);
}

test("in BitGo's layout, a PSBT has xpubs, origins and parents for every type of address", async () => {
  const world = await guardedTower([]);
  for (const type of ADDRESS_TYPES) await world.fund([1_000_000n], world.wallet, type);
  for (const changeType of ADDRESS_TYPES) {
    const { id, psbt } = await world.wallet.build(to(3_500_000, PAYEE, { changeType }));
    expectComplete(psbt);
    await world.sam.post(`spends/${id}/cancel`, {});
  }
});

testWithNode("a standard wallet speeds up, cancels, adds a child and consolidates", async () => {
  const node = await startNode();
  const world = await cosigningProgram(node.source());
  const { sam, owner, until } = world;
  await world.run.printed(/Watching regtest/);
  const wallet = await guardBitcoin(world, "Treasury", STANDARD);
  await endow(node, Array(4).fill(await wallet.address()));
  await until(async () => (await wallet.balance()).available === "4000000");
  async function sent(spend) {
    expectComplete(spend.psbt);
    expect((await node.rpc("decodepsbt", spend.psbt)).fee).toBe(Number(spend.fee.amount) / 1e8);
    await wallet.submit(spend);
    return wallet.reaches(spend, "broadcast");
  }
  async function minedAlone(...spends) {
    const pool = await node.rpc("getrawmempool");
    expect(pool.sort()).toEqual(spends.map(({ txHash }) => txHash).sort());
    await node.mine();
    for (const spend of spends) await wallet.reaches(spend, "confirmed");
  }

  // This one leaves so little change that its speed-up needs a second coin.
  const slow = await sent(await wallet.build(to(997_000)));
  const fast = await sent(await sam.post(`spends/${slow.id}/speed-up`, { feeRate: 40 }));
  await minedAlone(fast);
  expect(await received(node, PAYEE)).toBe(997_000);

  const mistake = await sent(await wallet.build(to(200_000, OTHER)));
  const undone = await sent(await sam.post(`spends/${mistake.id}/cancel`, { feeRate: 10 }));
  const order = { txid: undone.txHash, feeRate: 30 };
  // The coin is the wallet's only once the tower has seen its transaction in the mempool.
  const built = await until(async () => {
    const { status, body } = await sam.call("POST", `${wallet.path}/cpfp`, order);
    return status !== 409 && body;
  });
  const child = await sent(built);
  await minedAlone(undone, child);
  expect(await received(node, OTHER)).toBe(0);

  const merged = await sent(await sam.post(`${wallet.path}/consolidate`, { feeRate: 2 }));
  await minedAlone(merged);
  const fees = [fast, undone, child, merged].reduce((sum, { fee }) => sum + Number(fee.amount), 0);
  const left = 4_000_000 - 997_000 - fees;
  const descriptor = `wsh(sortedmulti(2,${Object.values(wallet.view.keys).map((key) => `${key}/1/*`)}))`;
  const { unspents } = await scanned(node, { desc: descriptor, range: 20 });
  expect(unspents).toMatchObject([{ txid: merged.txHash, amount: left / 1e8 }]);
  await until(async () => (await wallet.balance()).available === String(left));
  expect((await owner.get("alerts/history")).count).toBe(0);
});
