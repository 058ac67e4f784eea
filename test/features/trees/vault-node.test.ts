// Sharded vaults against a real node, which checks every script, timelock and fee under its default policy.
import { readFileSync } from "node:fs";
import { Psbt, Transaction } from "bitcoinjs-lib";
import { expect } from "vitest";
import {
  beginVault,
  cosign,
  createVault,
  EphemeralKey,
  finaliseFunding,
  finaliseSpend,
  finishVault,
  readRequest,
  readStore,
  spendPsbt,
} from "../../../src/lib/planner/index.ts";
import { claim } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { caughtUp, needPackages, startNode, testWithNode as test } from "../../../testkit/node.ts";
import { programStage } from "../../../testkit/program.ts";
import { spend } from "../../../testkit/regtest.js";
import { feeScript } from "../../../testkit/rescue.ts";
import { hotSpend, initFlags, vaultFolder } from "../../../testkit/sharded.ts";
import { payment } from "../../../testkit/signed-vault.ts";
import { COLD, coinOf, HOT, optionsOf, PAYER, THIEF, wallet } from "../../../testkit/wallets.js";

const AMOUNT = 10_000_000n;

/** Miners there take nothing under 25 sat/vB. */
const SPIKE = ["-whitelist=noban@127.0.0.1", "-blockmintxfee=0.00025"];

async function readyNode(flags = undefined) {
  const node = await startNode(flags);
  // The older nodes have relative timelocks from height 432.
  await node.mine(310);
  const coin = await payment(node, PAYER.script, AMOUNT);
  await node.mineOnly([coin]);
  return Object.assign(node, {
    funding: coinOf(coin.txid, AMOUNT, 1),
    async holds(script) {
      const found = await node.rpc("scantxoutset", "start", [
        `raw(${Buffer.from(script, "hex").toString("hex")})`,
      ]);
      return BigInt(Math.round(found.total_amount * 1e8));
    },
    /** Runs `work`, and then takes back every block that it mined. */
    async briefly(work) {
      const height = await node.rpc("getblockcount");
      await work();
      await node.rpc("invalidateblock", await node.rpc("getblockhash", height + 1));
      // What those blocks held is back in the mempool, where it would be in the next path's way.
      await node.stop();
      node.flags = ["-persistmempool=0"];
      await node.start();
    },
  });
}

async function byTwo(options) {
  const key = new EphemeralKey();
  const { request, pending } = await beginVault(options, key.publicKey);
  return finishVault(pending, await cosign(await readRequest(request, key), key));
}

/** The node refuses it one block early, takes it on time, and mines it. `age` is its coin's depth. */
async function sendOnTime(node, transaction, wait, age) {
  if (wait > age) {
    for (let depth = age; depth < wait - 1; depth++) await node.mineOnly();
    await expect(node.broadcast(transaction)).rejects.toThrow("non-BIP68-final");
    await node.mineOnly();
  }
  await node.broadcast(transaction);
  await node.mineOnly([transaction]);
}

for (const [name, make, anchor] of [
  ["one key", createVault, "p2wsh"],
  ["two keys and P2A", byTwo, "p2a"],
]) {
  test(`${name}: every transaction of a tree relays and is mined, and none a block early`, async (context) => {
    const node = await readyNode();
    if (anchor === "p2a") await needPackages(node, context);
    const { vault, burns } = await make(
      optionsOf({ funding: node.funding, anchor, burns: true, feeRate: 1, delay: 4, step: 3 }),
    );
    const { tree } = vault;
    await sendOnTime(node, finaliseFunding(vault, [PAYER.sign(vault.funding.psbt)]), 0, 1);
    const mined = [];
    async function explore(coin) {
      for (const step of [
        ...tree.spendersOf(coin),
        ...burns.filter(({ spends }) => spends[0] === coin.outpoint),
      ]) {
        if (mined.includes(step.name)) continue;
        await node.briefly(async () => {
          await sendOnTime(node, step, step.wait, 1);
          mined.push(step.name);
          for (const made of step.coins.filter(({ kind }) => kind !== "burnt")) await explore(made);
        });
      }
      if (coin.kind === "vault") return;
      const { psbt } = await spendPsbt(vault, { coins: [coin.name], to: THIEF.address });
      const spend = finaliseSpend(vault, [(coin.kind === "cold" ? COLD : HOT).sign(psbt)]);
      if (coin.kind === "cold")
        expect(await node.rpc("testmempoolaccept", [spend.raw.toString("hex")])).toMatchObject([
          { allowed: true },
        ]);
      else await node.briefly(() => sendOnTime(node, spend, coin.delay, 1));
    }
    await explore(tree.root);
    expect(mined.sort()).toEqual([...vault.drafts, ...burns].map((step) => step.name).sort());
  });
}

test("a thief who shortens a shard's sequence is stopped by its script", async () => {
  const node = await readyNode();
  const { vault } = await createVault(optionsOf({ funding: node.funding, anchor: "p2wsh" }));
  await node.mineOnly([
    finaliseFunding(vault, [PAYER.sign(vault.funding.psbt)]),
    vault.tree.step("vault-1/split"),
  ]);
  await node.mine(30);
  const { psbt } = await spendPsbt(vault, { coins: ["split-1/shard-2"], to: THIEF.address });
  const signedWith = (sequence) => {
    const signed = Psbt.fromBase64(
      HOT.sign(Psbt.fromBase64(psbt).setInputSequence(0, sequence).toBase64()),
    );
    const [{ partialSig, witnessScript }] = signed.data.inputs;
    const tx = Transaction.fromBuffer(signed.data.globalMap.unsignedTx.toBuffer());
    tx.setWitness(0, [partialSig[0].signature, witnessScript]);
    return { raw: Buffer.from(tx.toBuffer()) };
  };
  await expect(node.broadcast(signedWith(19))).rejects.toThrow(
    /Locktime requirement not satisfied/,
  );
  await node.broadcast(signedWith(20));
});

const [B, C] = [wallet("b"), wallet("c")];

for (const [name, changes, signers] of [
  ["a 2-of-3 of keys", { cold: [COLD.key, B.key, C.key], coldThreshold: 2 }, [C, COLD]],
  ["a wrapped multisig", { cold: `sh(wsh(multi(2,${B.key},${COLD.key})))` }, [COLD, B]],
  ["a wrapped key", { cold: `sh(${COLD.descriptor})` }, [COLD]],
  ["a bare public key", { cold: COLD.pubkey, hot: HOT.pubkey }, [COLD]],
  ["taproot", { cold: `tr(${COLD.key})` }, [COLD]],
]) {
  test(`cold coins leave from ${name}`, async (context) => {
    const node = await readyNode();
    if (name === "taproot") await needPackages(node, context);
    const { vault } = await createVault(
      optionsOf({ funding: node.funding, anchor: "p2wsh", ...changes }),
    );
    const pushes = ["release-1/shard-1/cold", "vault-2/cold"];
    const steps = ["vault-1/release", ...pushes].map((step) => vault.tree.step(step));
    await node.mineOnly([finaliseFunding(vault, [PAYER.sign(vault.funding.psbt)]), ...steps]);
    const { psbt, sats } = await spendPsbt(vault, { coins: pushes, to: THIEF.address, feeRate: 1 });
    const signed = signers.map((signer) => signer.sign(psbt));
    expect(() => finaliseSpend(vault, [psbt, ...signed.slice(1)])).toThrow(/valid signature/);
    await node.broadcast(finaliseSpend(vault, signed));
    await node.mine();
    expect([await node.holds(vault.terms.coldScript), await node.holds(THIEF.script)]).toEqual([
      0n,
      sats,
    ]);
  });
}

test("a BIP 119 tree is valid in a block, and its hot key waits as in any other", async () => {
  const node = await readyNode();
  const { vault } = await createVault(
    optionsOf({ funding: node.funding, anchor: "p2wsh", covenant: "ctv" }),
  );
  const step = (name) => vault.tree.step(name);
  await node.mineOnly([
    finaliseFunding(vault, [PAYER.sign(vault.funding.psbt)]),
    step("vault-1/release"),
  ]);
  await node.mine(7);
  await node.mineOnly([step("vault-2/split"), step("split-2/sweep")]);
  expect(await node.holds(COLD.script)).toBe(step("split-2/sweep").coins[0].sats);
  await node.mine(2);
  const spend = await hotSpend(vault, "release-1/shard-1");
  await expect(node.mineOnly([spend])).rejects.toThrow(/nonfinal/);
  await node.mine();
  await node.mineOnly([spend]);
});

/** The built program makes a vault, funds it and has a tower guard it. */
async function guardedVault(flags, changes, beforeWatch = undefined) {
  const [node, stage] = [await readyNode(flags), await programStage()];
  const serve = () => stage.serve([...stage.base, "--source", node.source(), "--rate-limit", "0"]);
  const tower = await serve();
  const owner = await claim(tower, (await tower.printed(/http\S+#setup=\w+/))[0]);
  const folder = vaultFolder({ BELFRY_SOURCE: node.source({ p2p: false }) });
  const [{ txid, vout }] = node.funding.coins;
  await folder.ok(
    "init",
    ...initFlags({
      coin: `${txid}:${vout}:${AMOUNT}:${PAYER.address}`,
      anchor: "p2wsh",
      ...changes,
    }),
  );
  const vault = await readStore(readFileSync(folder.at("vault-store.json")));
  const signed = PAYER.sign(vault.funding.psbt);
  await folder.ok("broadcast", "funding", "--signed", signed, "-y");
  await node.mineOnly([finaliseFunding(vault, [signed])]);
  const scanned = () => caughtUp(owner, node);
  await beforeWatch?.(folder, node);
  await scanned();
  await folder.ok("watch", "--db-folder", stage.folder);
  return {
    ...{ node, owner, vault, scanned, ...folder },
    has: async (name) => (await node.rpc("getrawmempool")).includes(vault.tree.step(name).txid),
    async crash() {
      await tower.kill();
      tower.url = (await serve()).url;
    },
  };
}

test("a thief with the hot key strikes after an announced opening, and gets one shard", async () => {
  const { node, owner, vault, ok, has, scanned, crash } = await guardedVault(undefined, {
    shards: 5,
  });
  await ok("broadcast", "split", "-y");
  await node.mine(12);
  await scanned();
  expect([(await owner.get("trees/1")).status, await node.rpc("getrawmempool")]).toEqual([
    "armed",
    [],
  ]);
  expect(await ok("info")).toMatch(/shard-1 .*ripe now.*shard-2 .*ripe in 8 blocks/s);

  const thefts = await Promise.all(
    [1, 2, 3, 4, 5].map((n) => hotSpend(vault, `split-1/shard-${n}`)),
  );
  await expect(node.broadcast(thefts[1])).rejects.toThrow("non-BIP68-final");
  await node.broadcast(thefts[0]);
  await eventually(
    async () => (await owner.get("vault-alerts")).alerts[0]?.txid === thefts[0].txid,
  );
  await crash();
  const pushes = [2, 3, 4, 5].map((n) => `split-1/shard-${n}/cold`);
  for (const push of pushes) await eventually(() => has(push));
  await node.mine(50);
  for (const theft of thefts.slice(1))
    await expect(node.broadcast(theft)).rejects.toThrow(/missing/i);
  const saved = pushes.reduce((sum, push) => sum + vault.tree.step(push).coins[0].sats, 0n);
  expect([await node.holds(THIEF.script), await node.holds(COLD.script)]).toEqual([
    thefts[0].outputs[0].sats,
    saved,
  ]);
  await eventually(async () => (await owner.get("trees/1")).status === "secured");

  await ok(
    "spend",
    "--signed",
    COLD.sign(await ok("spend", "cold", "--to", PAYER.address)),
    "--broadcast",
    "-y",
  );
  await node.mine();
  expect(await node.holds(PAYER.script)).toBeGreaterThan(saved - 5000n);
  expect(await ok("info")).toMatch(/Nothing is left in it/);
});

test("the owner takes a shard out and re-vaults the rest, and the tower lets that be", async () => {
  const { node, owner, ok, scanned } = await guardedVault();
  await ok("broadcast", "release", "-y");
  await node.mine(12);
  await ok(
    "spend",
    "--signed",
    HOT.sign(await ok("spend", "shard-1", "--to", PAYER.address)),
    "--broadcast",
    "-y",
  );
  await ok("broadcast", "release", "-y");
  await node.mine();
  await scanned();
  const { status, balances } = await owner.get("trees/1");
  expect([status, (await owner.get("vault-alerts")).alerts]).toEqual(["armed", []]);
  expect({ ...JSON.parse(await ok("info", "--json")).balances, lost: "0" }).toMatchObject(balances);
  expect(await node.holds(PAYER.script)).toBeGreaterThan(3_300_000n);
});

test("a tower that is armed long after an opening finds the coins, and takes a push to cold over", async () => {
  const { node, owner, ok, has } = await guardedVault(undefined, {}, async (folder, chain) => {
    await folder.ok("broadcast", "release", "-y");
    await chain.mine(1100);
  });
  await eventually(async () => (await owner.get("trees/1")).balances.shard !== "0");
  expect((await owner.get("trees/1")).status).toBe("armed");
  await ok("broadcast", "cold", "-y");
  expect([await has("vault-2/cold"), (await owner.get("trees/1")).status]).toEqual([
    true,
    "pushing",
  ]);
  await node.mine();
  await eventually(async () => (await owner.get("trees/1")).status === "secured");
});

test("with P2A, nobody can pin a push with a large child", async (context) => {
  const node = await readyNode();
  await needPackages(node, context);
  const { vault } = await createVault(optionsOf({ funding: node.funding }));
  const sweep = vault.tree.step("split-1/sweep");
  await node.mineOnly([
    finaliseFunding(vault, [PAYER.sign(vault.funding.psbt)]),
    vault.tree.step("vault-1/split"),
  ]);
  await node.broadcast(sweep);
  async function child(outputs) {
    const { tx } = spend(await node.coin(), { outputs });
    tx.version = 3;
    tx.addInput(Transaction.fromBuffer(sweep.raw).getHash(), 0, 0xfffffffd);
    return { raw: Buffer.from(tx.toBuffer()) };
  }
  await expect(node.broadcast(await child(30))).rejects.toThrow(/TRUC/);
  await node.broadcast(await child(1));
});

for (const anchor of ["p2wsh", "p2a"]) {
  test(`${anchor}: an unannounced opening is swept to cold through a fee spike, before any shard is ripe`, async (context) => {
    if (anchor === "p2a") await needPackages(await startNode(), context);
    const { node, owner, vault, has, scanned } = await guardedVault(SPIKE, { anchor, delay: 24 });
    await node.mineOnly([await payment(node, await feeScript(owner), 400_000n)]);
    await node.mineOnly([vault.tree.step("vault-1/split")]);
    const deadline = (await node.rpc("getblockcount")) + 23;
    await eventually(() => has("split-1/sweep"));
    const bumps = async () =>
      (await owner.get("vault-alerts")).alerts[0].timeline.filter(
        ({ type }) => type === "tree.pushed",
      );
    for (let seen = 0; ; seen++) {
      await eventually(async () => (await bumps()).length > seen);
      await node.mine();
      await scanned();
      if (!(await has("split-1/sweep"))) break;
    }
    expect(await node.rpc("getblockcount")).toBeLessThanOrEqual(deadline);
    expect((await bumps()).at(-1).data.feeRate).toBeGreaterThan(25);
    expect(await node.holds(COLD.script)).toBe(vault.tree.step("split-1/sweep").coins[0].sats);
  });
}
