// Two built programs, on a real node, through the commands that their owners type.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { claim } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { caughtUp, startNode, testWithNode as test } from "../../../testkit/node.ts";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { feeScript } from "../../../testkit/rescue.ts";
import { Hook } from "../../../testkit/services.ts";
import { payment, signedVault } from "../../../testkit/signed-vault.ts";
import { started } from "../../../testkit/stage.ts";

/** Miners there take nothing under 25 sat/vB, as if their blocks were full of such. */
const SPIKE = ["-whitelist=noban@127.0.0.1", "-blockmintxfee=0.00025"];

async function towerOn(node, flags) {
  const stage = await programStage();
  const run = await stage.serve([
    ...stage.base,
    "--source",
    node.source(),
    "--rate-limit",
    "0",
    ...flags,
  ]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  const scanned = () => caughtUp(owner, node);
  await scanned();
  const belfry = (...args) => runToEnd([...args, "--db-folder", stage.folder]);
  return { run, owner, scanned, belfry, folder: stage.folder };
}

async function partners() {
  const [node, hook] = [await startNode(SPIKE), await started(new Hook())];
  // Relative timelocks are in force from height 432 on the older nodes.
  await node.mine(310);
  const [home, friend] = await Promise.all([
    towerOn(node, ["--notify", hook.target]),
    towerOn(node, ["--allow-private-targets"]),
  ]);
  const { stdout: line } = await home.belfry("partner", "invite");
  expect(line).toMatch(/^belfry-partner:\S+\n$/);
  expect(await friend.belfry("partner", "add", line.trim(), "--name", "Home")).toMatchObject({
    code: 0,
  });
  async function share(name, shape, ...flags) {
    const vault = await signedVault(node, shape);
    const path = join(home.folder, `${name}.json.gz`);
    writeFileSync(path, vault.file);
    const { stdout } = await home.belfry(
      "rescue",
      "add",
      path,
      "--partners",
      "--name",
      name,
      ...flags,
    );
    expect(stdout).toContain("It has confirmed the rescue");
    return { ...vault, link: /Stand-down link: (\S+)/.exec(stdout)[1] };
  }
  const theirs = async () => (await friend.owner.get("rescues")).rescues;
  return { node, hook, home, friend, share, theirs };
}

test("with the owner's tower killed, the partner rescues a ladder and an anchored rescue through a fee spike", async () => {
  const { node, hook, home, friend, share, theirs } = await partners();
  await node.mineOnly([await payment(node, await feeScript(friend.owner), 300_000n)]);
  await friend.belfry("partner", "allow", "Home", "200000");
  const ladder = await share("Ladder", { lockBlocks: 30 }, "--wait-blocks", "2");
  const anchored = await share(
    "Anchored",
    { lockBlocks: 30, rates: [2], anchor: "p2wsh" },
    "--policy",
    "immediate",
    "--budget",
    "150000",
  );
  await friend.scanned();
  expect((await home.belfry("drill")).stdout.match(/It has proved that it holds/g)).toHaveLength(2);

  await home.run.kill();
  await node.mineOnly([ladder.trigger, anchored.trigger]);
  await node.mineOnly();
  for (;;) {
    await friend.scanned();
    const openings = await eventually(async () => {
      const [all, mempool] = [
        (await theirs()).map(({ opening }) => opening),
        await node.rpc("getrawmempool"),
      ];
      const isOut = (one) =>
        one?.state === "rescued" || mempool.includes(one?.childTxid ?? one?.txid);
      return all.length === 2 && all.every(isOut) && all;
    });
    if (openings.every(({ state }) => state === "rescued")) {
      for (const { feeRate } of openings) expect(feeRate).toBeGreaterThanOrEqual(25);
      break;
    }
    for (const { blocksUntilTheft } of openings)
      expect(blocksUntilTheft ?? 1, "the thief's turn has come").toBeGreaterThan(0);
    await node.mine();
  }
  await node.mine(30);
  for (const vault of [ladder, anchored]) {
    expect(await vault.coldSats()).toBeGreaterThan(0n);
    await expect(node.broadcast(vault.theft)).rejects.toThrow(/missing/i);
  }
  await eventually(() => hook.types.filter((type) => type === "rescue.confirmed").length === 2);
  const [{ allowances }] = (await friend.owner.get("partners")).partners;
  expect(Number(allowances[0].remaining)).toBeLessThan(200_000);
  expect(Number(allowances[0].remaining)).toBeGreaterThanOrEqual(50_000);
});

test("after a stand-down neither tower moves, and a link does it for a tower that is dead", async () => {
  const { node, home, friend, share, theirs } = await partners();
  const [first, second] = [
    await share("First", {}, "--policy", "immediate"),
    await share("Second", {}, "--policy", "immediate"),
  ];
  expect(await home.belfry("rescue", "stand-down", "First")).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("confirmed the stand-down"),
  });
  async function withdraw(vault, count, towers) {
    await node.mineOnly([vault.trigger]);
    await node.mine(23);
    for (const { scanned } of towers) await scanned();
    await eventually(async () =>
      (await theirs()).find(
        ({ opening }) =>
          opening?.triggerTxid === vault.trigger.txid && opening.blocksUntilTheft === 0,
      ),
    );
    expect(await node.rpc("getrawmempool")).toEqual([]);
    await node.mineOnly([vault.theft]);
    await eventually(
      async () => (await theirs()).filter(({ status }) => status === "released").length === count,
    );
    expect(await vault.coldSats()).toBe(0n);
  }
  await withdraw(first, 1, [home, friend]);
  await home.run.kill();
  expect(await runToEnd(["partner", "stand-down", second.link])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("is stood down"),
  });
  await withdraw(second, 2, [friend]);
});
