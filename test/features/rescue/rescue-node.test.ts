// The built program against a real node, which checks every signature, timelock and fee.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { address, networks } from "bitcoinjs-lib";
import { expect } from "vitest";
import { claim } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { caughtUp, needPackages, startNode, testWithNode as test } from "../../../testkit/node.ts";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { arm, feeScript } from "../../../testkit/rescue.ts";
import { payment, rivalChild, signedVault } from "../../../testkit/signed-vault.ts";

const perKvB = (rate) => (rate / 1e5).toFixed(8);

/** Miners there take nothing under 25 sat/vB, as if their blocks were full of such. */
const SPIKE = ["-whitelist=noban@127.0.0.1", `-blockmintxfee=${perKvB(25)}`];

async function realTower(flags = undefined) {
  const [node, stage] = [await startNode(flags), await programStage()];
  // Relative timelocks are in force from height 432 on the older nodes.
  await node.mine(310);
  const serve = () => stage.serve([...stage.base, "--source", node.source(), "--rate-limit", "0"]);
  let run = await serve();
  const tower = {
    get url() {
      return run.url;
    },
  };
  const owner = await claim(tower, (await run.printed(/http\S+#setup=\w+/))[0]);
  const scanned = () => caughtUp(owner, node);
  await scanned();
  const has = async (txid) => (await node.rpc("getrawmempool")).includes(txid);
  return {
    node,
    owner,
    folder: stage.folder,
    has,
    belfry: (...args) => runToEnd([...args, "--db-folder", stage.folder]),
    armed: async (shape, terms) => arm(owner, await signedVault(node, shape), terms, eventually),
    async crash(meanwhile = () => {}) {
      await run.kill();
      await meanwhile();
      run = await serve();
    },
    async fund(...amounts) {
      await node.mineOnly([await payment(node, await feeScript(owner), ...amounts)]);
      await scanned();
    },
    /** Mines what the node will, each block once the tower has answered the last, until it is won. */
    async mineUntilRescued(vault) {
      for (;;) {
        await scanned();
        const sent = await eventually(async () => {
          const { opening } = await vault.read();
          const out = opening.state === "rescued" || (await has(opening.childTxid ?? opening.txid));
          return out && opening;
        });
        if (sent.state === "rescued") return;
        expect(sent.blocksUntilTheft, "the thief's turn has come").toBeGreaterThan(0);
        await node.mine();
      }
    },
  };
}

async function expectRescued(node, vault) {
  const { txid } = await vault.reaches("rescued");
  const rescue = Object.values(vault.ladders)
    .flat()
    .find((one) => one.txid === txid);
  expect(await vault.coldSats()).toBe(rescue.tx.outs[0].value);
  await node.mine(30);
  await expect(node.broadcast(vault.theft)).rejects.toThrow(/missing/i);
}

for (const policy of ["deadline", "immediate", "manual"]) {
  test(`${policy}: the coins reach the cold address through a fee spike, a SIGKILL and a reorg`, async () => {
    const { node, owner, armed, crash, mineUntilRescued } = await realTower(SPIKE);
    const vault = await armed({ lockBlocks: 36 }, { policy });
    await node.broadcast(vault.trigger);
    await vault.opening(() => true);
    await node.mineOnly([vault.trigger]);
    await expect(node.broadcast(vault.theft)).rejects.toThrow("non-BIP68-final");
    if (policy === "deadline") await node.mine(11);
    if (policy === "manual") await owner.post(`rescues/${vault.id}/broadcast`, { confirm: true });
    expect((await vault.step("rescue.broadcast")).data.feeRate).toBeLessThan(25);

    await crash(() => node.mine());
    await mineUntilRescued(vault);
    const { blockHeight, feeRate } = await vault.reaches("rescued");
    expect(feeRate).toBeGreaterThan(25);

    // The node comes back without the rescue, in a block or in its mempool.
    await node.rpc("invalidateblock", await node.rpc("getblockhash", blockHeight));
    while ((await node.rpc("getblockcount")) <= blockHeight) await node.mineOnly();
    await node.stop();
    node.flags = [...SPIKE, "-persistmempool=0"];
    await node.start();
    await vault.step("rescue.reorged");
    await mineUntilRescued(vault);
    await expectRescued(node, vault);
  });
}

test("after a stand-down the timelock is real: the owner's spend goes through on time", async () => {
  const { node, owner, armed } = await realTower();
  const vault = await armed();
  await owner.post(`rescues/${vault.id}/stand-down`);
  await node.mineOnly([vault.trigger]);
  await node.mine(22);
  await vault.opening(({ blocksUntilTheft }) => blocksUntilTheft === 1);
  await expect(node.broadcast(vault.theft)).rejects.toThrow("non-BIP68-final");
  await node.mine();
  await vault.opening(({ blocksUntilTheft }) => blocksUntilTheft === 0);
  await node.broadcast(vault.theft);
  await node.mine();
  await vault.reaches("released");
  expect(await vault.coldSats()).toBe(0n);
});

test("armed too late, it finds the opening and outbids the thief's spend", async () => {
  const { node, owner, has } = await realTower();
  const late = await signedVault(node);
  await node.mineOnly([late.trigger]);
  await node.mine(25);
  await node.broadcast(late.theft);
  const vault = await arm(owner, late, {}, eventually);
  await eventually(() => has(vault.rescues.at(-1).txid));
  await node.mine();
  await expectRescued(node, vault);
});

test("a replaced trigger and a floor above the first rungs each lead to the right rescue", async () => {
  const { node, armed, has } = await realTower([
    "-whitelist=noban@127.0.0.1",
    `-minrelaytxfee=${perKvB(20)}`,
  ]);
  const vault = await armed({}, { policy: "immediate" });
  await node.broadcast(vault.trigger);
  await eventually(() => has(vault.rescues[3].txid));
  await node.broadcast(vault.triggers[1]);
  await eventually(() => has(vault.ladders[vault.triggers[1].txid][3].txid));
  await node.mine();
  await expectRescued(node, vault);
});

for (const [name, shape, needsPackages] of [
  ["python-vaults' anchor", { anchor: "p2wsh", rates: [2] }, false],
  ["P2A", { anchor: "p2a", rates: [2] }, true],
  ["P2A on a TRUC rescue without a fee", { anchor: "p2a", rates: [0], version: 3 }, true],
]) {
  test(`${name}: a child outbids a rival and pays through a spike and a SIGKILL`, async (context) => {
    const { node, owner, armed, fund, crash, has, mineUntilRescued } = await realTower(SPIKE);
    if (needsPackages) await needPackages(node, context);
    await fund(30_000n, 45_000n);
    const vault = await armed({ ...shape, lockBlocks: 36 }, { budget: 60_000 });
    expect(vault.view).toMatchObject({ anchored: true, warnings: [] });
    await node.mineOnly([vault.trigger]);
    await vault.reaches("waiting");
    const [rescue] = vault.rescues;
    const rival = await rivalChild(node, rescue, { fee: 1200n, padding: 15 });
    const both = [rescue, rival].map(({ raw }) => raw.toString("hex"));
    if (needsPackages) await node.rpc("submitpackage", both);
    else for (const hex of both) await node.rpc("sendrawtransaction", hex);
    expect(await has(rival.txid)).toBe(true);
    await node.mine(11);
    await vault.reaches("racing");
    await node.mine(6);
    await eventually(async () => !(await has(rival.txid)));

    await crash(() => node.mine());
    await mineUntilRescued(vault);
    const { fee } = await vault.reaches("rescued");
    const { balance } = (await owner.get("fee-wallet")).wallets[0];
    const raw = `raw(${(await feeScript(owner)).toString("hex")})`;
    expect(Math.round((await node.rpc("scantxoutset", "start", [raw])).total_amount * 1e8)).toBe(
      Number(balance),
    );
    expect(75_000 - Number(balance)).toBeLessThanOrEqual(Math.min(Number(fee), 60_000));
    await expectRescued(node, vault);
  });
}

test("P2A on a TRUC rescue goes as a package from an empty mempool, once its trigger is mined", async (context) => {
  const { node, armed, fund, has } = await realTower();
  await needPackages(node, context);
  await fund(50_000n);
  const vault = await armed({ anchor: "p2a", rates: [0], version: 3 }, { policy: "immediate" });
  await node.broadcast(vault.trigger);
  await vault.step("rescue.rejected");
  await node.mine();
  const { childTxid } = (await vault.step("rescue.broadcast")).data;
  expect(await has(childTxid)).toBe(true);
  await node.mine();
  await expectRescued(node, vault);
  expect(await vault.steps()).not.toContain("rescue.endangered");
});

test("the commands arm a file, and show, recover and empty the fee wallet", async () => {
  const { node, folder, belfry, fund, has } = await realTower();
  const path = join(folder, "visit-RewindBitcoin_com.json.gz");
  writeFileSync(path, (await signedVault(node, { anchor: "p2wsh", rates: [2] })).file);
  expect(await belfry("rescue", "add", path, "--wait-blocks", "24")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^belfry: --wait-blocks: must be less.*\n$/),
  });
  expect((await belfry("rescue", "add", path, "--name", "Savings")).stdout).toMatch(
    /“Savings” on regtest: armed\s+Pays +bcrt1q.*Delay +24 blocks.*after 8 blocks.*Warning +The fee wallet/s,
  );
  await fund(1_050_000n);
  await eventually(async () => !(await belfry("rescue", "list")).stdout.includes("Warning"));
  const [, shown] = /Address +(\w+)\s+Balance +1,050,000 sats in 1 confirmed coin/.exec(
    (await belfry("fee-wallet")).stdout,
  );

  const descriptor = (await belfry("fee-wallet", "key", "--network", "regtest")).stdout.trim();
  const found = await node.rpc("scantxoutset", "start", [descriptor]);
  const script = Buffer.from(address.toOutputScript(shown, networks.regtest)).toString("hex");
  expect(found.unspents).toMatchObject([{ scriptPubKey: script, amount: 0.0105 }]);

  const { code, stdout } = await belfry(
    "fee-wallet",
    "withdraw",
    address.toBech32(Buffer.alloc(20, 7), 0, "bcrt"),
  );
  expect([code, await has(/Transaction: (\w+)/.exec(stdout)[1])]).toEqual([0, true]);
  await node.mine();
  await eventually(async () =>
    (await belfry("fee-wallet")).stdout.includes("0 sats in 0 confirmed coins"),
  );
});
