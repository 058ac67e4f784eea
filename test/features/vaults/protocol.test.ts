import { expect, test } from "vitest";
import { DAY } from "../../../src/lib/clock.ts";
import { startTower } from "../../../testkit/tower.ts";

const post = (url, body, headers = {}) =>
  fetch(url, { method: "POST", body, headers: { "content-type": "application/json", ...headers } });

const manyTriggers = (vault, count) => ({
  vaultId: `vault-${vault}`,
  vaultNumber: vault,
  triggerTxIds: Array.from({ length: count }, (_, n) => `${vault}f${n}`.padStart(64, "a")),
});

test("a theft rings the phone with everything that the app needs", async () => {
  const { chain, phone, clock } = await startTower();
  const vault = chain.newVault();
  expect(await phone.register([vault])).toEqual({ status: 200, text: "OK" });
  const before = Math.floor(clock.now() / 1000);
  chain.broadcast(vault.trigger);

  const push = await phone.nextPush();
  expect(push).toMatchObject({ priority: "high", sound: "default", channelId: "default" });
  expect(push.ttl).toBeGreaterThan(3 * 86_400);
  expect(push.body).toContain("vault #1 of “Savings”");
  expect(push.data).toEqual({
    vaultId: vault.vaultId,
    walletUUID: "practice-wallet",
    walletName: "Savings",
    vaultNumber: 1,
    watchtowerId: phone.base,
    txid: vault.trigger.txid,
    attemptCount: 1,
    firstDetectedAt: expect.toSatisfy((at) => at >= before && at <= clock.now() / 1000),
    networkId: "regtest",
  });
  expect(await phone.notifications()).toEqual([push.data]);
  expect(await phone.acknowledge(vault)).toEqual({ status: 200, text: "OK" });
  expect(await phone.notifications()).toEqual([]);
});

test("routes without a network mean bitcoin, and networks are kept apart", async () => {
  const { chain, phone, newPhone } = await startTower({
    sources: ({ esplora }) => [`regtest=esplora:${esplora.url}`, `bitcoin=esplora:${esplora.url}`],
  });
  const [bare, named] = [newPhone("owner", ""), newPhone("owner", "/bitcoin")];
  const vault = await bare.watch(chain.newVault());
  expect((await named.acknowledge(vault)).status).toBe(200);
  expect((await phone.acknowledge(vault)).status).toBe(404);
  expect(await bare.notifications()).toEqual([]);
});

test("generate_204 answers, and a request id is echoed or made", async () => {
  const { url } = await startTower();
  const reply = await fetch(`${url}/generate_204`, { headers: { "x-request-id": "abc" } });
  expect([reply.status, reply.headers.get("x-request-id")]).toEqual([204, "abc"]);
  const other = await fetch(`${url}/regtest/generate_204`);
  expect([other.status, other.headers.get("x-request-id")]).toEqual([204, expect.any(String)]);
});

test("registering again updates name and language, adds triggers and removes none", async () => {
  const { chain, phone } = await startTower();
  const [first, second] = [chain.newVault(), chain.newVault()];
  const only = (trigger) => ({ commitment: undefined, triggerTxIds: [trigger.txid] });
  for (const vault of [first, second]) {
    await phone.watch(vault, {}, only(vault.triggers[0]));
    await phone.watch(vault, { walletName: "Ahorros", locale: "es-MX" }, only(vault.triggers[1]));
  }
  chain.broadcast(first.triggers[0]);
  expect((await phone.nextPush()).body).toContain("bóveda n.º 1 de «Ahorros»");
  chain.broadcast(second.triggers[1]);
  expect((await phone.nextPush()).data.txid).toBe(second.triggers[1].txid);
});

test("requests that arrive together for one device and vault make one watch with all their triggers", async () => {
  const { chain, phone, settle } = await startTower();
  const vault = chain.newVault({ triggers: 12 });
  const only = ({ txid }) => ({ commitment: undefined, triggerTxIds: [txid] });
  await Promise.all(vault.triggers.map((trigger) => phone.watch(vault, {}, only(trigger))));
  await phone.register([vault, vault], {}, only(vault.trigger));
  for (const trigger of vault.triggers) {
    chain.broadcast(trigger);
    await settle();
    expect(await phone.notifications()).toMatchObject([{ txid: trigger.txid }]);
  }
  expect(phone.pushes).toHaveLength(1);
});

test("a thief who knows the vault id can neither silence nor alarm its owner", async () => {
  const { chain, phone, newPhone, settle } = await startTower();
  const thief = newPhone("thief");
  const vault = await phone.watch(chain.newVault());
  const decoy = chain.spend();
  await thief.watch(vault, { walletName: "Mine" });
  await thief.watch(vault, { walletName: "Mine" }, { triggerTxIds: [decoy.txid] });
  chain.broadcast(decoy);
  await thief.nextPush();
  await settle();
  expect(phone.pushes).toEqual([]);

  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.walletName).toBe("Savings");
  await thief.acknowledge(vault);
  expect(await phone.notifications()).toHaveLength(1);
});

test("409 only when the same device repeats vaults that are all spent four blocks deep", async () => {
  const { chain, phone, newPhone, settle } = await startTower();
  const vault = await phone.watch(chain.newVault());
  chain.mine([vault.trigger]);
  chain.mineEmpty(2);
  await settle();
  expect((await phone.register([vault])).status).toBe(200);
  chain.mineEmpty(1);
  await settle();
  expect((await phone.register([vault])).status).toBe(409);

  const unspent = chain.newVault();
  expect((await phone.register([vault, unspent])).status).toBe(200);
  expect((await phone.register([vault, unspent])).status).toBe(200);
  const tablet = newPhone("tablet");
  await tablet.watch(vault);
  expect((await tablet.nextPush()).data.txid).toBe(vault.trigger.txid);
  await settle();
  expect(phone.pushes).toHaveLength(1);

  chain.reorg({ depth: 4 });
  await settle();
  expect((await phone.register([vault])).status).toBe(200);
});

test("txids in capitals or with spaces around them are the same txids", async () => {
  const { chain, phone } = await startTower();
  const vault = chain.newVault();
  const triggerTxIds = [` ${vault.trigger.txid.toUpperCase()}\r\n`];
  await phone.watch(vault, {}, { triggerTxIds, commitment: undefined });
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test.each([
  ["emoji", "👨‍👩‍👧‍👦".repeat(146)],
  ["astral letters", "𐐷".repeat(1024)],
  ["control characters", "\u0001".repeat(1024)],
])("a long name of %s is shortened until the push fits", async (_, walletName) => {
  const { chain, phone } = await startTower();
  const longest = { walletUUID: "u".repeat(256), watchtowerId: "w".repeat(1024) };
  const vault = await phone.watch(
    chain.newVault(),
    { walletName, ...longest },
    { vaultId: "v".repeat(256) },
  );
  chain.broadcast(vault.trigger);
  const { data } = await phone.nextPush();
  const kept = data.walletName.slice(0, -1);
  expect(data).toMatchObject(longest);
  expect(kept.length).toBeGreaterThan(20);
  expect([walletName.startsWith(kept), kept.isWellFormed()]).toEqual([true, true]);
  expect((await phone.notifications())[0].walletName).toBe(walletName);
});

test("a malformed request is refused by field, and stores nothing", async () => {
  const { chain, phone } = await startTower();
  const [good, vault] = [chain.newVault(), manyTriggers(1, 1)];
  const cases = [
    [{ pushToken: undefined }, "pushToken: is missing"],
    [{ pushToken: 7 }, "pushToken: must be a string"],
    [{ walletUUID: "" }, "walletUUID"],
    [{ walletUUID: "a\0b" }, "walletUUID"],
    [{ watchtowerId: "w".repeat(1025) }, "watchtowerId"],
    [{ walletName: "n".repeat(1025) }, "walletName"],
    [{ locale: {} }, "locale"],
    [{ vaults: "none" }, "vaults: must be an array"],
    [{ vaults: Array(501).fill(vault) }, "vaults: must hold at most 500"],
    ...[
      [null, "vaults[1]: must be an object"],
      [{ ...vault, vaultId: null }, "vaults[1].vaultId"],
      [{ ...vault, vaultNumber: -1 }, "vaults[1].vaultNumber"],
      [{ ...vault, vaultNumber: 1e300 }, "vaults[1].vaultNumber"],
      [{ ...vault, vaultNumber: "1" }, "vaults[1].vaultNumber"],
      [{ ...vault, triggerTxIds: [] }, "vaults[1].triggerTxIds"],
      [{ ...vault, triggerTxIds: [good.trigger.txid, "txid2"] }, "vaults[1].triggerTxIds[1]"],
      [manyTriggers(1, 1001), "vaults[1].triggerTxIds: must hold at most 1000"],
      [
        { ...vault, commitment: good.commitment.raw.toString("hex"), vaultOutput: 3 },
        "vaultOutput",
      ],
    ].map(([bad, field]) => [{ vaults: [{ ...vault, vaultId: good.vaultId }, bad] }, field]),
  ];
  for (const [changes, field] of cases) {
    const { status, text } = await phone.register([good], changes);
    expect([status, JSON.parse(text).error]).toEqual([400, expect.stringContaining(field)]);
  }
  expect((await phone.acknowledge(good)).status).toBe(404);
});

test("what is not a request at all gets a 4xx with an error", async () => {
  const { url } = await startTower();
  const token = JSON.stringify({ pushToken: "x" });
  const cases = [
    ["/regtest/watchtower/register", "{", 400, "not valid JSON"],
    ["/regtest/watchtower/register", "", 400, "body"],
    ["/regtest/watchtower/register", "null", 400, "body"],
    ["/regtest/watchtower/register", `"${"x".repeat(2_100_000)}"`, 413, "2 MB"],
    ["/regtest/watchtower/ack", token, 400, "vaultId"],
    ["/regtest/watchtower/notifications", "{}", 400, "pushToken"],
    ["/dogecoin/watchtower/notifications", token, 400, "networkId: no such network"],
    ["/constructor/watchtower/notifications", token, 400, "networkId"],
    ["/watchtower/notifications", token, 400, "networkId: bitcoin is off"],
    ["/%zz/watchtower/ack", token, 400, "url"],
    ["/nowhere", token, 404, "route"],
  ];
  for (const [path, body, status, error] of cases) {
    const reply = await post(url + path, body);
    expect([path, reply.status, await reply.json()]).toEqual([
      path,
      status,
      { error: expect.stringContaining(error) },
    ]);
  }
});

test("the largest request allowed is stored, and its last trigger rings", async () => {
  const { chain, phone } = await startTower();
  const vaults = Array.from({ length: 500 }, (_, n) => manyTriggers(n, n === 499 ? 999 : 55));
  const theft = chain.spend();
  vaults[499].triggerTxIds.push(theft.txid);
  expect((await phone.register([], { vaults })).status).toBe(200);
  chain.broadcast(theft);
  expect((await phone.nextPush()).data.vaultId).toBe("vault-499");
});

test("the rate limit counts each address, and believes a proxy only when told to", async () => {
  const world = await startTower({ rateLimit: 2 });
  const statuses = async (...addresses) => {
    const replies = [];
    for (const address of addresses) {
      const headers = { "x-forwarded-for": address };
      replies.push((await fetch(`${world.url}/generate_204`, { headers })).status);
    }
    return replies;
  };
  expect(await statuses("10.0.0.1", "10.0.0.2", "10.0.0.3")).toEqual([204, 204, 429]);
  await world.stop();
  await world.start({ trustProxy: 1 });
  const forged = ["10.1.1.1, 10.0.0.1", "10.2.2.2, 10.0.0.1", "10.3.3.3, 10.0.0.1"];
  expect(await statuses(...forged, "10.0.0.2")).toEqual([204, 204, 429, 204]);
});

test("an address may add 100,000 new triggers a day, and costs no other address anything", async () => {
  const { phone, clock, esplora } = await startTower({ rateLimit: 600, trustProxy: 1 });
  await esplora.stop();
  const batch = (from) => Array.from({ length: 25 }, (_, n) => manyTriggers(from + n, 1000));
  for (const from of [0, 25, 50, 75]) {
    expect((await phone.register([], { vaults: batch(from) })).status).toBe(200);
  }
  const oneMore = { vaults: [manyTriggers(100, 1)] };
  expect(await phone.register([], oneMore)).toEqual({
    status: 429,
    text: expect.stringContaining("100000 new triggers a day"),
  });
  expect((await phone.acknowledge({ vaultId: "vault-100" })).status).toBe(404);
  expect((await phone.register([], { vaults: batch(0) })).status).toBe(200);

  const wallet = { pushToken: "other", walletUUID: "u", walletName: "n", watchtowerId: "w" };
  const body = JSON.stringify({ ...wallet, ...oneMore });
  const neighbour = await post(`${phone.base}/watchtower/register`, body, {
    "x-forwarded-for": "10.0.0.9",
  });
  expect(neighbour.status).toBe(200);
  clock.advance(DAY);
  expect((await phone.register([], oneMore)).status).toBe(200);
});
