import { expect, test } from "vitest";
import { BlockTree, blockPruner } from "../../../src/core/chain/follow/blocks.ts";
import { DAY } from "../../../src/lib/clock.ts";
import { startTower } from "../../../testkit/tower.ts";

test("old deliveries, events and superseded alerts go; watches and open alerts stay", async () => {
  const { chain, phone, newPhone, expo, tower, pass, settle, until } = await startTower();
  const count = async (table) =>
    (await tower.store.db.selectFrom(table).selectAll().execute()).length;
  const [opened, waiting] = [
    await phone.watch(chain.newVault()),
    await phone.watch(chain.newVault()),
  ];
  const dead = newPhone("dead");
  await dead.watch(opened);
  expo.ticketErrors.set(dead.pushToken, "DeviceNotRegistered");
  chain.broadcast(opened.trigger);
  await settle();
  chain.evict(opened.trigger);
  chain.mineEmpty(3);
  await settle();
  chain.mine([opened.trigger]);
  await settle();
  const events = await count("events");
  expect(events).toBeGreaterThan(0);

  await pass(29 * DAY);
  await pass(DAY / 2);
  expect([await count("outbox"), await count("events"), await count("alerts")]).toEqual([
    4,
    events,
    4,
  ]);
  await pass(59 * DAY);
  await until(async () => (await count("outbox")) === 1);
  expect([await count("events"), await count("alerts")]).toEqual([events, 4]);
  await pass(2 * DAY);
  await until(async () => (await count("events")) + (await count("alerts")) === 2);

  expo.ticketErrors.clear();
  expect(await dead.notifications()).toHaveLength(1);
  expect((await dead.nextPush()).data.txid).toBe(opened.trigger.txid);
  chain.broadcast(waiting.trigger);
  await until(async () => (await phone.notifications()).length === 2);
});

test("blocks more than 10,000 deep go, but not from a gap upwards", async () => {
  const { store } = (await startTower()).tower;
  const tree = new BlockTree(store.db, "signet");
  const block = (height) => ({
    ...{ network: "signet", hash: `${height}`, previous: `${height - 1}`, height },
    ...{ bits: 0, origin: "1", work: "0", active: 1, scanned: Number(height !== 3), added_at: 0 },
  });
  await store.write(({ db }) =>
    db.insertInto("blocks").values([1, 2, 3, 4, 5, 6, 10_005].map(block)).execute(),
  );
  await store.write(blockPruner("signet"));
  expect((await tree.floor()).height).toBe(3);
  await store.write((tx) => new BlockTree(tx.db, "signet").markScanned("3"));
  await store.write(blockPruner("signet"));
  expect((await tree.floor()).height).toBe(5);
});
