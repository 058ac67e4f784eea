import { expect, test } from "vitest";
import { noteOf } from "../../../src/core/delivery/channels/channel.ts";
import { Channels } from "../../../src/core/delivery/channels/index.ts";
import { simulated } from "../../../src/core/delivery/simulation.ts";
import { Routes } from "../../../src/core/net/outbound.ts";
import { Secret } from "../../../src/core/store/secret.ts";
import { Vapid } from "../../../src/features/web-push/vapid.ts";
import { MINUTE, SECOND, WEEK } from "../../../src/lib/clock.ts";
import { Client, claim, signUp } from "../../../testkit/api.ts";
import { PushService } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { watching } from "../../../testkit/tower.ts";

async function subscribed(options = {}) {
  const world = await watching(options);
  const [service, owner] = [await started(new PushService(world.clock)), await claim(world)];
  const { publicKey } = await owner.get("push");
  const subscription = service.subscribe(publicKey);
  const { id } = await owner.post("push/subscriptions", subscription);
  const renew = (next, auth = subscription.keys.auth) =>
    new Client(world).call("POST", `push/subscriptions/${id}/renew`, { auth, subscription: next });
  const channel = () => owner.get(`webhooks/${id}`);
  return Object.assign(world, { service, owner, publicKey, subscription, id, renew, channel });
}

test("subscribing twice makes one channel, which is rung urgently after a restart", async () => {
  const world = await subscribed();
  const { owner, service, subscription, chain, vault, until } = world;
  await Promise.all([1, 2].map(() => owner.post("push/subscriptions", subscription)));
  const { webhooks } = await owner.get("webhooks");
  expect(webhooks).toMatchObject([{ kind: "webpush" }]);
  expect(JSON.stringify(webhooks)).not.toContain(subscription.keys.auth);
  await world.stop();
  await world.start();
  service.floodUntil = world.clock.now() + 50 * SECOND;
  chain.broadcast(vault.trigger);
  expect(await until(() => service.pushes[0])).toMatchObject({
    urgency: "high",
    ttl: WEEK / SECOND,
  });
  expect(service.refusals).toEqual([429]);
});

test.each([404, 410])("after a %d the channel is not green until it is renewed", async (status) => {
  const { service, subscription, owner, id, chain, vault, until, channel, renew, publicKey } =
    await subscribed();
  await owner.post(`webhooks/${id}/simulate`);
  service.end(subscription, status);
  chain.broadcast(vault.trigger);
  await until(async () => (await channel()).status === "suspended");
  expect((await channel()).statusReason).toMatch(/subscription has ended/);
  expect((await owner.get("overview")).channels).toMatchObject({ ringing: 0, failing: 1 });

  const next = service.subscribe(publicKey);
  expect((await renew(next)).body).toEqual({ id, status: "active" });
  const { payload } = await until(() =>
    service.pushes.find((one) => one.endpoint === next.endpoint),
  );
  expect(payload.body).toContain(vault.trigger.txid);
  expect((await owner.get("audit-log")).entries).toContainEqual(
    expect.objectContaining({ actor: `the browser of channel ${id}`, action: "webhook.updated" }),
  );
});

test("only the subscription's own secret renews or ends it, and a pause holds", async () => {
  const { service, owner, id, renew, channel } = await subscribed();
  const next = service.subscribe();
  expect((await renew(next, next.keys.auth)).status).toBe(404);
  const elsewhere = (await started(new PushService())).subscribe();
  expect((await renew(elsewhere)).body.code).toBe("PRIVATE_TARGET");
  expect((await renew(null)).body.status).toBe("suspended");
  await owner.ok("PATCH", `webhooks/${id}`, { status: "inactive" });
  expect((await renew(next)).body.status).toBe("inactive");
  expect((await renew(null)).status).toBe(404);
  expect(await channel()).toMatchObject({ lastError: null, lastDeliveredAt: null });
});

test("another account cannot subscribe a private address", async () => {
  const world = await subscribed({ openSignup: true });
  const guest = await signUp(world, "guest");
  const { body } = await guest.call("POST", "push/subscriptions", world.service.subscribe());
  expect(body.code).toBe("PRIVATE_TARGET");
  expect((await guest.get("push")).subscriptions).toEqual([]);
});

test("a long text is cut to what the service takes, and the guard holds at sending", async () => {
  const { tower, clock } = await watching();
  const service = await started(new PushService(clock));
  const [routes, secret] = [new Routes({}), new Secret(Buffer.alloc(32, 1))];
  const channels = new Channels({ routes, clock, secret, signal: new AbortController().signal });
  const vapid = new Vapid({ store: tower.store, secret, clock, publicUrl: () => tower.url });
  channels.authorizePushesWith((origin) => vapid.authorize(origin));
  const answerUrl = `${tower.url}/answer/token`;
  const note = { ...noteOf(simulated("vault.triggered", MINUTE)), answerUrl };
  const send = (body, trusted = true) =>
    channels.send(service.target, { ...note, body }, { trusted, secrets: [] });

  await send("a".repeat(5000));
  await send('語"🔔\n'.repeat(2000));
  service.maxBody = 3000;
  await send("a".repeat(5000));
  expect(service.pushes[0].size).toBe(4096);
  expect(service.refusals).toEqual([413]);
  const payload = { answerUrl, body: expect.stringMatching(/…$/) };
  expect(service.pushes).toMatchObject(Array(3).fill({ payload }));

  expect(await send("a", false)).toMatchObject({ reason: expect.stringMatching(/public/) });
  expect(service.tries).toBe(4);
  await routes.close();
});
