import { createHmac } from "node:crypto";
import { expect, test } from "vitest";
import { MalformedError } from "../../../src/lib/bitcoin/bytes.ts";
import { frame, unframe } from "../../../src/lib/bitcoin/p2p.ts";
import { eventually } from "../../../testkit/clock.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { relayed } from "../../../testkit/node-relay.ts";
import { programStage } from "../../../testkit/program.ts";
import { startTower } from "../../../testkit/tower.ts";

async function towerOn(node, spec = node.source()) {
  const world = await startTower({ sources: () => [spec], settled: false });
  const caughtUp = () =>
    world.until(
      async () => (await world.status()).scannedHeight === (await node.rpc("getblockcount")),
    );
  const lookedBack = () =>
    world.until(
      async () =>
        !(await world.tower.store.db.selectFrom("lookbacks").select("id").executeTakeFirst()),
    );
  return Object.assign(world, { caughtUp, lookedBack });
}

testWithNode("the built program hears an unlisted spend in the mempool, by password", async () => {
  const digest = createHmac("sha256", "salt").update("p@ss/word").digest("hex");
  const node = await startNode([`-rpcauth=belfry:salt$${digest}`, "-whitelist=noban@127.0.0.1"]);
  const vault = await node.newVault();
  const { phone, base, serve } = await programStage();
  const url = `http://belfry:p%40ss%2Fword@127.0.0.1:${node.rpcPort}?p2p=127.0.0.1:${node.p2pPort}`;
  const tower = await serve([...base, "--source", `regtest=node:${url}`]);
  await phone.watch(vault);
  await node.broadcast(vault.unlisted);
  expect((await phone.nextPush()).data.txid).toBe(vault.unlisted.txid);
  expect(await tower.kill("SIGTERM")).toBe(0);
  expect(tower.stdout).not.toContain("word");
});

testWithNode("news arrives while time stands still, so it is pushed and not polled", async () => {
  const node = await startNode();
  const [first, second] = [await node.newVault(), await node.newVault()];
  const { phone, until, caughtUp, lookedBack } = await towerOn(node);
  await phone.register([first, second]);
  for (const restart of [false, true]) {
    if (restart) await node.stop().then(() => node.start());
    await until(async () => (await node.rpc("getpeerinfo"))[0]?.bytesrecv_per_msg.ping);
    await node.mineOnly();
    await caughtUp();
    await lookedBack();
    if (restart) await node.mineOnly([second.trigger]);
    else await node.broadcast(first.unlisted);
    await eventually(() => phone.pushes.length === (restart ? 2 : 1));
  }
  expect(phone.pushes.map(({ data }) => data.txid)).toEqual([
    first.unlisted.txid,
    second.trigger.txid,
  ]);
});

testWithNode(
  "finds an unlisted spend that was in the mempool before the registration",
  async () => {
    const node = await startNode();
    const [vault, other] = [await node.newVault(), await node.newVault()];
    const { phone } = await towerOn(node);
    await phone.watch(other);
    await node.broadcast(vault.unlisted);
    await node.broadcast(other.unlisted);
    await phone.nextPush();
    await phone.watch(vault);
    expect((await phone.nextPush()).data.txid).toBe(vault.unlisted.txid);
  },
);

testWithNode("without txindex, one pass over 1,008 blocks serves every new vault", async () => {
  const node = await startNode();
  const vaults = [await node.newVault(), await node.newVault(), await node.newVault()];
  const unspent = await node.newVault();
  await node.mineOnly([vaults[0].unlisted]);
  await node.mineOnly([vaults[1].trigger, vaults[2].trigger]);
  await node.mine(1006);
  const { relay, spec } = await relayed(node);
  const { phone, caughtUp, lookedBack } = await towerOn(node, spec);
  await caughtUp();
  const blocksRead = () => relay.calls.splice(0).filter((method) => method === "getblock").length;
  blocksRead();

  await phone.watch(unspent);
  await lookedBack();
  expect(blocksRead()).toBe(0);
  await phone.register(vaults);
  await lookedBack();
  expect(blocksRead()).toBe(1008);
  for (const _ of vaults) await phone.nextPush();
});

testWithNode("with txindex, the look-back reads no blocks", async () => {
  const node = await startNode(["-txindex"]);
  const vault = await node.newVault();
  await node.mineOnly([vault.triggers[2]]);
  await node.mine(20);
  await eventually(async () => (await node.rpc("getindexinfo")).txindex.synced);
  const { relay, spec } = await relayed(node);
  const { phone, caughtUp, lookedBack } = await towerOn(node, spec);
  await caughtUp();
  relay.calls.length = 0;
  await phone.watch(vault);
  expect((await phone.nextPush()).data.txid).toBe(vault.triggers[2].txid);
  await lookedBack();
  expect(relay.calls).not.toContain("getblock");
  expect((await phone.register([vault])).status).toBe(409);
});

testWithNode("pruned blocks become a named gap, which another source fills", async () => {
  const node = await startNode();
  const [lost, live] = [await node.newVault(), await node.newVault()];
  const { relay, spec } = await relayed(node);
  const { phone, caughtUp, lookedBack, stop, start, status, logged } = await towerOn(node, spec);
  await phone.register([lost, live]);
  await caughtUp();
  await lookedBack();
  await stop();
  const from = (await node.rpc("getblockcount")) + 1;
  const pruned = [await node.mineOnly([lost.trigger]), ...(await node.mine(19))];
  await node.mine(3);
  const error = { code: -1, message: "Block not available (pruned data)" };
  relay.bend = (method, [hash]) =>
    method === "getblock" && pruned.includes(hash) && { result: null, error };

  await start();
  await caughtUp();
  expect((await status()).gaps).toEqual([{ from, to: from + 19 }]);
  await logged(new RegExp(`Gap in the regtest chain: .* ${from} to ${from + 19}`));
  await node.mineOnly([live.trigger]);
  expect((await phone.nextPush()).data.txid).toBe(live.trigger.txid);

  await stop();
  await start({ sources: [spec, node.source()] });
  expect((await phone.nextPush()).data.txid).toBe(lost.trigger.txid);
  await logged(/Every gap in the regtest chain is filled/);
});

testWithNode("a syncing node counts as blindness, and is used once it is done", async () => {
  const node = await startNode();
  const vault = await node.newVault();
  await node.mineOnly([vault.trigger]);
  await node.mine(10);
  const { relay, spec } = await relayed(node);
  const early = {
    blocks: 5,
    bestblockhash: await node.rpc("getblockhash", 5),
    initialblockdownload: true,
  };
  relay.bend = (method, _, result) =>
    method === "getblockchaininfo" && { result: { ...result, ...early } };
  const { phone, logged, status } = await towerOn(node, spec);
  await phone.watch(vault);
  await logged(/Cannot see the regtest chain .*still syncing, at block 5/);
  expect(await status()).toMatchObject({ scannedHeight: null, sources: [{ state: "syncing" }] });

  relay.bend = () => ({ result: null, error: { code: -28, message: "Loading block index" } });
  await logged(/still starting up/);
  relay.bend = () => undefined;
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("P2P messages are read however the stream is cut, and bad ones are refused", async () => {
  const read = async (magic, bytes, size) => {
    const chunks = [];
    for (let at = 0; at < bytes.length; at += size) chunks.push(bytes.subarray(at, at + size));
    const messages = [];
    for await (const { command, payload } of unframe(magic, chunks))
      messages.push(`${command} ${payload}`);
    return messages;
  };
  const stream = Buffer.concat([
    frame("fabfb5da", "verack"),
    frame("fabfb5da", "ping", Buffer.from("12345678")),
  ]);
  for (let size = 1; size <= stream.length; size++) {
    expect(await read("fabfb5da", stream, size)).toEqual(["verack ", "ping 12345678"]);
  }
  await expect(read("f9beb4d9", stream, 99)).rejects.toThrow("not a peer of this network");
  for (const at of [19, stream.length - 1]) {
    const damaged = Buffer.from(stream).fill(0xff, at, at + 1);
    await expect(read("fabfb5da", damaged, 99)).rejects.toThrow(MalformedError);
  }
});
