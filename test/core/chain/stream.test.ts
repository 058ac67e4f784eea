import { expect, test } from "vitest";
import { PracticeChain } from "../../../src/demo/index.ts";
import { eventually } from "../../../testkit/clock.ts";
import { MempoolServer } from "../../../testkit/mempool-server.ts";
import { startSocksProxy } from "../../../testkit/socks.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const lists = (server) => server.requests.filter((path) => path.endsWith("/mempool/txids")).length;

/** A tower whose feed has flowed for a while, so that it has stopped polling the mempool. */
async function streaming() {
  const chain = new PracticeChain();
  const server = await started(new MempoolServer(chain));
  const world = await startTower({
    chain,
    sources: () => [`regtest=mempool:${server.url}`],
    settled: false,
  });
  const vault = await world.phone.watch(chain.newVault());
  await world.until(
    () => server.subscribers === 1 && server.requests.some((path) => path.includes("outspend")),
  );
  const flow = async (seconds) => {
    const end = world.clock.now() + seconds * 1000;
    await world.until(() => server.publish() ?? world.clock.now() >= end, 100);
  };
  await flow(5);
  return Object.assign(world, { server, vault, flow });
}

test("the feed rings at once, spares the server, and says nothing of what is watched", async () => {
  const { chain, phone, server, vault, flow } = await streaming();
  const before = lists(server);
  await flow(30);
  expect(lists(server) - before).toBeLessThanOrEqual(3);
  chain.broadcast(vault.trigger);
  server.publish();
  await eventually(() => phone.pushes.length > 0);
  expect(new Set(server.received.map((message) => JSON.stringify(message)))).toEqual(
    new Set([
      '{"action":"want","data":["blocks"]}',
      '{"track-mempool-txids":true}',
      '{"action":"ping"}',
    ]),
  );
});

test.each([
  ["a gap in the sequence", (server) => server.publish()],
  ["an unreadable frame", (server) => server.say("{")],
  ["a hang-up", (server) => server.hangUp()],
])("resynchronises straight after %s", async (_, trouble) => {
  const { chain, phone, server, vault } = await streaming();
  chain.broadcast(vault.trigger);
  server.publish({ lose: true });
  trouble(server);
  // The clock stands still, so no poll can be what finds it.
  await eventually(() => phone.pushes.length > 0);
  expect(phone.pushes[0].data.txid).toBe(vault.trigger.txid);
});

test("a socket that goes silent is replaced, and polled around meanwhile", async () => {
  const { chain, phone, server, vault, until, logged } = await streaming();
  server.mute = true;
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  await logged(/No live news from mempool:.* it went silent/);
  await until(() => server.connections === 2);
});

test("through a proxy, names go to the proxy, and without it nothing goes at all", async () => {
  const proxy = await startSocksProxy();
  const chain = new PracticeChain();
  const server = await started(new MempoolServer(chain));
  const named = (url, name) => url.replace("127.0.0.1", `${name}.localhost`);
  const world = await startTower({ chain });
  await world.stop();
  await world.start({
    proxy: new URL(proxy.url),
    sources: [`regtest=mempool:${named(server.url, "source")}`],
    expoUrl: new URL(named(world.expo.url, "expo")),
  });
  const vault = await world.phone.watch(chain.newVault());
  await world.until(() => server.subscribers === 1);
  chain.broadcast(vault.trigger);
  await world.phone.nextPush();
  expect(new Set(proxy.asked)).toEqual(new Set(["source.localhost", "expo.localhost"]));

  await world.stop();
  proxy.stop();
  server.requests.length = 0;
  await world.start({
    proxy: new URL(proxy.url),
    sources: [`regtest=mempool:${server.url}`, `regtest=esplora:${world.esplora.url}?proxy=off`],
  });
  await world.logged(/the proxy at .* did not connect us/);
  await world.polls();
  expect([server.requests, server.subscribers]).toEqual([[], 0]);
});
