// Servers that refuse requests which come too close together. nginx does so with 429 in Esplora's
// own set-up, and with 503 unless it is told otherwise.
import { describe, expect, test } from "vitest";
import { ALICE, BOB, ETH, testWithAnvil, towerOnAnvil } from "../../../testkit/anvil.ts";
import { eventually } from "../../../testkit/clock.ts";
import { Provider } from "../../../testkit/evm-servers.js";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { relayed } from "../../../testkit/node-relay.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { throttling } from "../../../testkit/throttling.js";
import { startTower, watching } from "../../../testkit/tower.ts";

const GAP = 250;
const STEP = 20;

describe.each([429, 503])("with %i for requests less than 250 ms apart", (refusal) => {
  test("an Esplora's blocks are read, its past is found, and its pace is learnt", async () => {
    const { chain, phone, esplora, logs, until, status } = await startTower({
      before({ esplora }, clock) {
        esplora.intercept = throttling(GAP, () => clock.now(), refusal);
      },
      settled: false,
    });
    const [vault, old] = [await phone.watch(chain.newVault()), chain.newVault()];
    chain.mine([old.trigger]);
    chain.mineEmpty(20);
    await until(async () => (await status()).scannedHeight === chain.height, STEP);
    await phone.watch(old);
    chain.mine([vault.trigger]);
    await until(() => phone.pushes.length === 2, STEP);
    // A 503 may also be an outage, so it takes several to teach a pace.
    const share = refusal === 429 ? 1 / 4 : 1 / 2;
    expect(esplora.intercept.refused).toBeLessThan(share * esplora.requests.length);
    if (refusal === 429) expect(logs.filter((line) => line.includes("Cannot"))).toEqual([]);

    const [refused, asked] = [esplora.intercept.refused, esplora.requests.length];
    chain.mineEmpty(10);
    await until(async () => (await status()).scannedHeight === chain.height, STEP);
    expect(esplora.intercept.refused - refused).toBeLessThan((esplora.requests.length - asked) / 4);
  });

  testWithNode("a node behind a proxy shows a mined theft", async () => {
    const node = await startNode();
    const vault = await node.newVault();
    const { relay, spec } = await relayed(node);
    const { phone, until, status } = await startTower({
      before(_, clock) {
        relay.intercept = throttling(GAP, () => clock.now(), refusal);
      },
      sources: () => [spec],
      settled: false,
    });
    await phone.watch(vault);
    await until(async () => (await status()).scannedHeight !== null, STEP);
    await node.mineOnly([vault.trigger]);
    await node.mine(3);
    const height = await node.rpc("getblockcount");
    await until(async () => (await status()).scannedHeight === height, STEP);
    expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  });

  testWithAnvil("an EVM provider shows a payment", async () => {
    let provider;
    const world = await towerOnAnvil({
      async sources(anvil) {
        provider = await started(new Provider(anvil.url));
        return [`base=evm:${provider.url}`];
      },
    });
    const { anvil, owner, clock, until, status } = world;
    await owner.post("wallets", { address: ALICE });
    provider.intercept = throttling(GAP, () => clock.now(), refusal);
    const hash = await anvil.pay(BOB, ALICE, ETH);
    const height = Number(await anvil.rpc("eth_blockNumber"));
    await until(async () => (await status()).scannedHeight === height, STEP);
    expect(provider.intercept.refused).toBeGreaterThan(0);
    provider.intercept = undefined;
    expect(await clock.during(world.transactionsOf(ALICE))).toMatchObject([{ hash }]);
  });
});

test("a route that is down, or a 503 now and then, does not slow the reading of blocks", async () => {
  const { chain, esplora, until, status } = await watching();
  const down = answering(/mempool/, 503);
  let count = 0;
  esplora.intercept = (request, response) =>
    down(request, response) || (++count % 25 === 0 && response.writeHead(503).end());
  for (let round = 0; round < 20; round++) {
    chain.mineEmpty(5);
    await until(async () => (await status()).scannedHeight === chain.height);
  }
  expect(count).toBeGreaterThan(200);
  esplora.intercept = undefined;
  const polls = esplora.requests.length;
  chain.mineEmpty(5);
  await until(() => esplora.requests.slice(polls).some((path) => path.endsWith("/status")));
  // With the clock standing still, any spacing between requests would stop them.
  await eventually(async () => (await status()).scannedHeight === chain.height);
});
