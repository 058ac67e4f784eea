// A tower whose only source is Bitcoin's own network. Each stand-in peer has a /16 of loopback.
import { expect, onTestFinished, test } from "vitest";
import { parseSourceSpec } from "../../../src/core/chain/sources/spec.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { authorise, SERVICE } from "../../../testkit/commitments.ts";
import { guardedTower, to } from "../../../testkit/guarded.ts";
import { frameOf, PracticePeer } from "../../../testkit/practice-peer.js";
import { rescueTower } from "../../../testkit/rescue.ts";
import { started } from "../../../testkit/stage.ts";
import { COLD } from "../../../testkit/wallets.js";

/** The first peer is the seed, and names the others. With `named`, each is given as a source. */
async function onPeers({
  groups = [1, 2, 3],
  named = false,
  open = rescueTower,
  prepare = () => {},
  also = () => [],
  ...options
} = {}) {
  const peers = [];
  async function sources(stage) {
    for (const [n, group] of groups.entries()) {
      const parts = {
        chain: stage.chain,
        relay: stage.esplora.relay,
        host: `127.${group}.0.${n + 1}`,
      };
      peers.push(await started(new PracticePeer(parts)));
    }
    peers[0].knows = peers;
    prepare(peers, stage);
    const own = named
      ? peers.map(({ source }) => source)
      : [`regtest=p2p:auto?seeds=${peers[0].address}`];
    return [...own, ...also(stage)];
  }
  const world = await open({ sources, polled: false, ...options });
  const connected = () => peers.filter(({ sessions }) => sessions.size > 0);
  await world.until(() => connected().length >= Math.min(new Set(groups).size, 6));
  const vault = await world.phone.watch(world.chain.newVault({ payTo: SERVICE }));
  await world.settle();
  const theft = world.chain.spend(outpoint(vault.commitment.txid, 0));
  const timesAsked = (hash) =>
    peers.flatMap(({ asked }) => asked).filter((one) => one === hash).length;
  return Object.assign(world, { peers, connected, vault, theft, timesAsked });
}

test("from one seed it finds six peers, of different network groups", async () => {
  const { connected } = await onPeers({ groups: [1, 1, 2, 2, 3, 4, 5, 6, 7, 8] });
  const groups = connected().map(({ host }) => host.split(".")[1]);
  expect([groups.length, new Set(groups).size]).toEqual([6, 6]);
});

test("a listed trigger rings from one stranger's announcement, and every transaction is fetched once", async () => {
  const { chain, phone, vault, peers, until, timesAsked, quiet } = await onPeers();
  peers[1].forge(vault.trigger);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  const strangers = [chain.spend(), chain.spend()];
  for (const tx of strangers) chain.broadcast(tx);
  await until(() => strangers.every(({ txid }) => timesAsked(txid) > 0));
  const { hash } = chain.mine();
  await quiet();
  expect([vault.trigger, ...strangers].map(({ txid }) => timesAsked(txid))).toEqual([1, 1, 1]);
  expect(timesAsked(hash)).toBe(1);
});

test("one stranger's word for an unlisted spend rings nobody, and a second witness's does", async () => {
  const { phone, peers, theft, until, timesAsked, quiet } = await onPeers();
  for (let n = 0; n < 3; n++) peers[1].forge(theft);
  await until(() => timesAsked(theft.txid) > 0);
  await quiet();
  expect(phone.pushes).toEqual([]);
  peers[2].forge(theft);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
});

test("nor does it hurry a rescue past its owner", async () => {
  const { chain, peers, armed, until, timesAsked, quiet } = await onPeers();
  const vault = await armed();
  chain.mine([vault.trigger]);
  await vault.reaches("waiting");
  const invented = chain.spend(outpoint(vault.trigger.txid, 0));
  peers[1].forge(invented);
  await until(() => timesAsked(invented.txid) > 0);
  await quiet();
  expect([(await vault.read()).opening.state, chain.mempool.size]).toEqual(["waiting", 0]);
});

test("nor does it prove a trigger to spend a commitment", async () => {
  const { chain, phone, peers, until, timesAsked, quiet } = await onPeers({
    withCommitments: true,
    before: ({ folder }) => authorise(folder),
  });
  const vault = chain.newVault({ payTo: SERVICE });
  const invented = chain.spend(outpoint(vault.commitment.txid, 0));
  await phone.watch({ ...vault, triggers: [invented] });
  await quiet();
  peers[1].forge(invented);
  await until(() => timesAsked(invented.txid) > 0);
  await quiet();
  expect(phone.pushes).toEqual([]);
  peers[2].forge(invented);
  expect((await phone.nextPush()).data.txid).toBe(invented.txid);
});

test("a peer that sends filler in place of a block is not waited for", async () => {
  const { chain, phone, peers, theft } = await onPeers({ patience: 3000 });
  const [session] = peers[0].sessions;
  peers[0].mute = true;
  const filler = setInterval(() => peers[0].say("filler", Buffer.alloc(20_000)), 50);
  onTestFinished(() => clearInterval(filler));
  chain.mine([theft]);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
  expect(peers[0].sessions.has(session)).toBe(true);
});

test("a named peer's word is enough", async () => {
  const { phone, peers, theft } = await onPeers({ groups: [1], named: true });
  peers[0].forge(theft);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
});

test("with one stranger, health says so, and the block rings", async () => {
  const { chain, phone, theft, tower, quiet } = await onPeers({ groups: [1] });
  chain.broadcast(theft);
  await quiet();
  expect(phone.pushes).toEqual([]);
  expect((await tower.health()).problems).toEqual([expect.stringContaining("Only one peer")]);
  chain.mine();
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
});

test.each([
  ["stalls", (peer) => Object.assign(peer, { mute: true })],
  ["withholds blocks", (peer) => Object.assign(peer, { withholdsBlocks: true })],
  ["leaves the theft out of a block", (peer) => Object.assign(peer, { tampers: true })],
  ["lags", (peer) => Object.assign(peer, { chain: peer.chain.fork("lagging") })],
  ["sends nonsense", (peer) => peer.say("headers", Buffer.of(9))],
  [
    "floods",
    (peer) =>
      peer.say(
        "inv",
        Buffer.concat([
          Buffer.of(0xfd, 0, 32),
          Buffer.alloc(8192 * 36, Buffer.of(1, ...Buffer.alloc(35))),
        ]),
      ),
  ],
])("a peer that %s hides no theft, and is dropped", async (_, fault) => {
  const { chain, phone, peers, theft, until } = await onPeers({ patience: 3000 });
  // The seed connected first, and so is asked first.
  const [session] = peers[0].sessions;
  fault(peers[0]);
  chain.mine([theft]);
  chain.mineEmpty(2);
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
  await until(() => !peers[0].sessions.has(session), 1000);
});

test("an oversized message ends the connection before it is read", async () => {
  const { peers, logged } = await onPeers();
  const head = frameOf("block");
  head.writeUInt32LE(4_000_001, 16);
  for (const { socket } of peers[1].sessions) socket.write(head);
  expect(await logged(/oversized/)).toContain(peers[1].address);
});

test("after downtime it asks no pruned peer for an old block, and finds a theft in one", async () => {
  const prepare = (peers) =>
    peers.slice(0, 2).map((peer) => Object.assign(peer, { isPruned: true }));
  const { chain, phone, peers, theft, stop, start, until, status } = await onPeers({ prepare });
  await stop();
  const { hash } = chain.mine([theft]);
  chain.mineEmpty(320);
  await start();
  expect((await phone.nextPush()).data.txid).toBe(theft.txid);
  await until(
    async () =>
      (await status()).scannedHeight === chain.height && (await status()).gaps.length === 0,
  );
  expect(peers.map(({ asked }) => asked.includes(hash))).toEqual([false, false, true]);
});

test("a rescue counts as sent only when a peer that did not get it from us announces it", async () => {
  const { chain, peers, armed, until } = await onPeers({ patience: 3000 });
  const vault = await armed({}, { policy: "immediate" });
  for (const peer of peers) peer.isBlackHole = true;
  chain.mine([vault.trigger]);
  const { data } = await vault.step("rescue.rejected");
  expect(data.reason).toContain("no other peer announced the transaction back");
  expect(await vault.steps()).not.toContain("rescue.broadcast");
  const told = peers.filter(({ sent }) => sent.length > 0);
  expect(told).toHaveLength(2);

  told[1].isBlackHole = false;
  await vault.step("rescue.broadcast");
  await until(() => chain.mempool.has(vault.rescues[0].txid));
  chain.mine();
  await vault.reaches("rescued");
});

test("nor when a stranger only repeats the txid that we asked it for", async () => {
  const { chain, peers, armed } = await onPeers({ patience: 3000 });
  const vault = await armed({}, { policy: "immediate" });
  chain.mine([vault.trigger]);
  for (const peer of peers) Object.assign(peer, { isBlackHole: true, echoes: true });
  await vault.step("rescue.rejected");
  expect(await vault.steps()).not.toContain("rescue.broadcast");
});

test("a lone stranger does not set a rescue's fee", async () => {
  const { chain, peers, armed, fund, until, settle } = await onPeers({ groups: [1] });
  await fund(1_000_000n);
  peers[0].say("feefilter", Buffer.from(BigUint64Array.of(5_000_000n).buffer));
  await settle();
  const vault = await armed({ rates: [1, 50, 400] }, { policy: "immediate" });
  chain.mine([vault.trigger]);
  expect(await until(() => peers[0].sent[0])).toBe(vault.rescues[0].txid);
});

test("a rescue pays what most peers ask for relay, and a parent without a fee goes with its child", async () => {
  const { chain, peers, relay, armed, fund, settle } = await onPeers();
  await fund(1_000_000n);
  relay.leastRate = 20;
  await settle();
  peers[0].say("feefilter", Buffer.from(BigUint64Array.of(5_000_000n).buffer));
  const vault = await armed({ anchored: true, rates: [0] }, { policy: "immediate" });
  chain.mine([vault.trigger]);
  const { data } = await vault.step("rescue.broadcast");
  expect(data.feeRate).toBeGreaterThanOrEqual(20);
  expect(data.feeRate).toBeLessThan(60);
  expect(chain.mempool.has(data.childTxid)).toBe(true);
});

test("what peers cannot know is said in health, on the vault and on the wallet", async () => {
  const { owner, status, until } = await onPeers();
  const texts = (await status()).limits.map(({ text }) => text);
  expect(texts).toEqual(
    [/about the past/, /entered the mempool/, /fee estimates/].map((one) =>
      expect.stringMatching(one),
    ),
  );
  expect((await owner.get("vaults")).vaults[0].limits).toEqual([texts[0]]);
  await owner.post("wallets", { address: COLD.address });
  await until(async () => (await owner.get("wallets")).wallets[0].history.coverage === "none");
});

test("another source makes up for it", async () => {
  const also = ({ esplora }) => [`regtest=esplora:${esplora.url}`];
  const { chain, phone, owner, status, settle } = await onPeers({ also });
  const old = chain.newVault();
  chain.mine([old.trigger]);
  chain.mineEmpty(30);
  await settle();
  await phone.watch(old);
  expect((await phone.nextPush()).data.txid).toBe(old.trigger.txid);
  expect((await status()).limits).toBeUndefined();
  expect((await owner.get("vaults")).vaults.flatMap(({ limits }) => limits)).toEqual([]);
});

test("the co-signer builds, signs, sends and settles a payment", async () => {
  const open = (options) => guardedTower([1_000_000n], options);
  const { chain, wallet } = await onPeers({ open, named: true });
  const spend = await wallet.reaches(await wallet.pay(to(300_000)), "broadcast");
  expect(chain.mempool.has(spend.txHash)).toBe(true);
  chain.mine();
  await wallet.reaches(spend, "confirmed");
});

test.each([
  ["bitcoin=p2p:node.example", /p2p:auto or p2p:<host>:<port>/],
  ["bitcoin=p2p:node.example:8333/x", /p2p:auto or p2p:<host>:<port>/],
  ["bitcoin=p2p:node.example:8333?seeds=a", /not "seeds"/],
  ["regtest=p2p:auto", /regtest has no seeds/],
  ["regtest=p2p:auto?seeds=a", /seeds must be <host>:<port>/],
])("%s is refused by its fault", (spec, fault) => {
  expect(() => parseSourceSpec(spec)).toThrow(fault);
});
