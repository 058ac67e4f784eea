import { expect, test } from "vitest";
import { DAY, HOUR, MINUTE, SECOND } from "../../../src/lib/clock.ts";
import { answering } from "../../../testkit/stage.ts";
import { startTower, watching } from "../../../testkit/tower.ts";

const sends = (expo) => expo.requests.filter((path) => path.endsWith("/send")).length;

test.each([
  ["500", answering(/./, 500)],
  ["429", answering(/./, 429, '{"errors":[{"code":"TOO_MANY_REQUESTS"}]}')],
  ["a web page", answering(/./, 200, "<html>")],
  ["too few tickets", answering(/./, 200, '{"data":[]}')],
  ["silence", () => true],
])("a push that Expo answers with %s is listed, retried, and no reminder", async (_, fault) => {
  const { chain, phone, vault, expo, until } = await watching({ patience: 500 });
  expo.intercept = fault;
  chain.broadcast(vault.trigger);
  await until(() => sends(expo) >= 2);
  expect(await phone.notifications()).toMatchObject([{ txid: vault.trigger.txid }]);
  expo.intercept = undefined;
  const push = await phone.nextPush();
  expect(push.data.attemptCount).toBe(1);
  expect(push.body).not.toContain("Attempt");
});

test("retries back off, go on for weeks, and end with the acknowledgement", async () => {
  const { chain, phone, vault, expo, clock, until, pass, tower } = await watching();
  expo.intercept = answering(/./, 503);
  chain.broadcast(vault.trigger);
  const delays = [];
  for (let failures = 1; failures <= 7; failures++) {
    const query = tower.store.db.selectFrom("outbox").select("due_at");
    const failed = () => query.where("failures", "=", failures).where("lease", "is", null);
    const { due_at } = await until(() => failed().executeTakeFirst(), failures === 1 ? 100 : 0);
    delays.push(Math.ceil((due_at - clock.now()) / SECOND));
    clock.advance(due_at - clock.now() + SECOND);
  }
  expect(delays).toEqual([1, 2, 4, 8, 16, 30, 30]);
  await pass(20 * DAY);
  expect(sends(expo)).toBeGreaterThan(7);
  await phone.acknowledge(vault);
  expo.intercept = undefined;
  await pass(HOUR);
  expect(phone.pushes).toEqual([]);
});

test("1,000 alerts at once all go out, once each, within Expo's limits", async () => {
  const { chain, newPhone, expo, until, settle } = await startTower();
  const vaults = Array.from({ length: 1000 }, () => chain.newVault({ triggers: 1 }));
  for (let n = 0; n < 10; n++)
    await newPhone(`phone-${n}`).register(vaults.slice(n * 100, n * 100 + 100));
  chain.mine(vaults.map(({ trigger }) => trigger));
  await until(() => expo.delivered.length >= 1000, 20);
  await settle();
  expect(expo.delivered.map(({ data }) => data.vaultId).sort()).toEqual(
    vaults.map(({ vaultId }) => vaultId).sort(),
  );
  expect(expo.refusals).toEqual([]);
});

test("bad tokens in a batch cost no other device its push", async () => {
  const { chain, phone, vault, newPhone, expo, settle, logs } = await watching();
  const names = ["dead", "foreign", "uncredentialed", "hated", "friend"];
  const [dead, foreign, uncredentialed, hated, friend] = names.map((name) => newPhone(name));
  for (const one of [dead, foreign, uncredentialed, hated, friend]) await one.watch(vault);
  await phone.watch(vault, { pushToken: "not a token" });
  expo.ticketErrors.set(dead.pushToken, "DeviceNotRegistered");
  expo.ticketErrors.set(uncredentialed.pushToken, "InvalidCredentials");
  expo.projects.set(foreign.pushToken, "@stranger/app");
  const answer = expo.answer.bind(expo);
  expo.answer = async (request) => {
    const body = Buffer.concat(await request.toArray());
    if (body.includes(hated.pushToken)) return { status: 400, body: { errors: [{ code: "NO" }] } };
    return answer(Object.assign([body], { url: request.url, headers: request.headers }));
  };
  await settle();
  chain.broadcast(vault.trigger);
  for (const one of [phone, foreign, friend]) await one.nextPush();
  await settle();
  expect(expo.delivered).toHaveLength(3);
  expect(logs.join()).not.toMatch(/PushToken|not a token/);

  expo.ticketErrors.delete(uncredentialed.pushToken);
  expect((await uncredentialed.nextPush()).data.attemptCount).toBe(1);
});

test.each(["notifications", "register"])(
  "a dead token gets nothing until its device calls %s, and keeps its watches",
  async (route) => {
    const { chain, phone, vault, expo, pass, settle } = await watching();
    const second = await phone.watch(chain.newVault());
    expo.ticketErrors.set(phone.pushToken, "DeviceNotRegistered");
    chain.broadcast(vault.trigger);
    await settle();
    expo.ticketErrors.clear();
    chain.broadcast(second.trigger);
    await pass(DAY);
    expect(sends(expo)).toBe(1);

    await (route === "register" ? phone.register([]) : phone.notifications());
    await settle();
    expect(phone.pushes.map(({ data }) => data.attemptCount)).toEqual([1, 1]);
  },
);

test.each(["MessageRateExceeded", "MismatchSenderId", "ProviderError"])(
  "a push whose receipt says %s goes again, and is not counted",
  async (code) => {
    const { chain, phone, vault, expo, pass } = await watching();
    expo.receiptErrors.set(phone.pushToken, code);
    chain.broadcast(vault.trigger);
    await pass(10 * MINUTE);
    expect(expo.requests).toEqual(["/--/api/v2/push/send"]);
    expo.receiptErrors.clear();
    await pass(5 * MINUTE);
    expect((await phone.nextPush()).data.attemptCount).toBe(1);
    await pass(6 * HOUR);
    expect(phone.pushes.map(({ data }) => data.attemptCount)).toEqual([1, 2]);
  },
);

test("a receipt that says MessageTooBig shrinks the push", async () => {
  const { chain, phone, expo, pass, settle } = await startTower();
  const vault = await phone.watch(chain.newVault(), { walletName: "n".repeat(1000) });
  expo.receiptErrors.set(phone.pushToken, "MessageTooBig");
  chain.broadcast(vault.trigger);
  await settle();
  expo.receiptErrors.clear();
  await pass(15 * MINUTE);
  expect(JSON.stringify(await phone.nextPush()).length).toBeLessThan(1300);
});

test.each([
  ["stops the pushes", false, 0],
  ["is ignored if the device has called since", true, 1],
])("a receipt that says DeviceNotRegistered %s", async (_, calls, pushes) => {
  const { chain, phone, vault, expo, pass } = await watching();
  expo.receiptErrors.set(phone.pushToken, "DeviceNotRegistered");
  chain.broadcast(vault.trigger);
  await pass(MINUTE);
  expo.receiptErrors.clear();
  if (calls) await phone.notifications();
  await pass(15 * MINUTE);
  await pass(HOUR);
  expect(phone.pushes).toHaveLength(pushes);
});

test("a receipt that is not ready, or cannot be fetched, is asked for again", async () => {
  const { chain, phone, vault, expo, pass, settle, clock, logged } = await watching();
  expo.receiptErrors.set(phone.pushToken, "ExpoError");
  chain.broadcast(vault.trigger);
  await settle();
  expo.receiptErrors.clear();
  expo.intercept = answering(/getReceipts/, 200, '{"data":{}}');
  await pass(15 * MINUTE);
  expo.intercept = answering(/getReceipts/, 500);
  clock.advance(15 * MINUTE);
  await logged(/Cannot read receipts/);
  expo.intercept = undefined;
  expect((await phone.nextPush()).data.attemptCount).toBe(1);
});

test("a wrong access token is named, and the push goes once it is right", async () => {
  const { chain, phone, vault, expo, logged, stop, start } = await watching({
    expoAccessToken: "old",
  });
  expo.accessToken = "new";
  chain.broadcast(vault.trigger);
  await logged(/UNAUTHORIZED; check --expo-access-token/);
  await stop();
  await start({ expoAccessToken: "new" });
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});
