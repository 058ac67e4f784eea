import { createHmac, webcrypto } from "node:crypto";
import { Webhook } from "standardwebhooks";
import { expect, onTestFinished, test, vi } from "vitest";
import { DAY, HOUR, MINUTE, SECOND } from "../../../src/lib/clock.ts";
import { Client, claim, invite, signUp, withKey } from "../../../testkit/api.ts";
import { rescueTower } from "../../../testkit/rescue.ts";
import { Hook, Mailbox } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

async function hooked({
  events = ["vault.triggered"],
  confirmations = undefined,
  ...options
} = {}) {
  const world = await startTower({ openSignup: true, ...options });
  const owner = withKey(world, (await claim(world)).apiKey);
  const hook = await started(new Hook());
  const vault = await owner.watch(world.chain.newVault());
  const made = await owner.post("webhooks", { url: hook.target, events, confirmations });
  await world.settle();
  const path = `webhooks/${made.id}`;
  return Object.assign(world, { owner, hook, vault, path, secret: made.secret, id: made.id });
}

/** The library's verdict on a request, at the tower's time. */
function isSignedBy(secret, { body, headers }, clock) {
  const now = vi.spyOn(Date, "now").mockReturnValue(clock.now());
  onTestFinished(() => now.mockRestore());
  try {
    return Boolean(new Webhook(secret).verify(body, headers));
  } catch {
    return false;
  } finally {
    now.mockRestore();
  }
}

test("a request is signed three ways, over its exact bytes", async () => {
  const world = await hooked();
  const { chain, clock, owner, hook, secret, path, id } = world;
  chain.broadcast((await owner.watch(chain.newVault(), "Épargne 🔔")).trigger);
  const request = await world.until(() => hook.received[0]);
  const { body, headers } = request;
  expect(isSignedBy(secret, request, clock)).toBe(true);
  expect(isSignedBy(secret, { headers, body: `${body} ` }, clock)).toBe(false);

  const { publicKey } = await new Client(world).get("webhooks/signing-key");
  const raw = Buffer.from(publicKey.replace("whpk_", ""), "base64");
  const key = await webcrypto.subtle.importKey("raw", raw, "Ed25519", false, ["verify"]);
  const v1a = Buffer.from(/v1a,(\S+)/.exec(headers["webhook-signature"])[1], "base64");
  const signed = Buffer.from(`${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`);
  expect(await webcrypto.subtle.verify("Ed25519", key, v1a, signed)).toBe(true);

  const signature = headers["x-signature-sha256"];
  expect(signature).toBe(createHmac("sha256", secret).update(body).digest("hex"));
  const verify = (notificationPayload) =>
    owner.post(`${path}/verify`, { signature, notificationPayload });
  expect(await verify(body)).toEqual({ webhookId: id, isValid: true });
  expect((await verify(`${body} `)).isValid).toBe(false);
});

test("a secret rotates once in five minutes, and the old one signs for a day", async () => {
  const { clock, owner, hook, path, secret: old } = await hooked();
  const { secret } = await owner.post(`${path}/rotate-secret`);
  clock.advance(5 * MINUTE - SECOND);
  expect((await owner.call("POST", `${path}/rotate-secret`)).status).toBe(429);
  const signers = async () => {
    await owner.post(`${path}/simulate`);
    return [old, secret].map((one) => isSignedBy(one, hook.received.at(-1), clock));
  };
  clock.advance(DAY - 5 * MINUTE);
  expect(await signers()).toEqual([true, true]);
  clock.advance(SECOND);
  expect(await signers()).toEqual([false, true]);
  await owner.post(`${path}/rotate-secret`);
});

test("a dead endpoint gets the standard schedule, is suspended, its owner told, and replays", async () => {
  const mailbox = await started(new Mailbox());
  const world = await hooked({ events: ["block.connected"], ...mailbox.config });
  const { chain, clock, owner, hook, path, secret, settle, pass, until } = world;
  hook.fault = "refuse";
  chain.mine();
  await until(() => hook.tries === 2);
  const latest = async () =>
    (await owner.get("deliveries")).deliveries.find(({ webhookId }) => webhookId === world.id);
  for (await settle(); (await latest()).nextAttemptAt; ) {
    await pass((await latest()).nextAttemptAt - clock.now());
  }
  const failed = await latest();
  const { attempts } = await owner.get(`deliveries/${failed.id}/attempts`);
  const gaps = [
    5 * SECOND,
    5 * MINUTE,
    30 * MINUTE,
    ...[2, 5, 10, 14, 20, 24].map((n) => n * HOUR),
  ];
  expect(attempts.map(({ statusCode }) => statusCode)).toEqual(Array(10).fill(500));
  for (const [n, gap] of gaps.entries()) {
    const waited = attempts[n + 1].attemptedAt - attempts[n].attemptedAt;
    expect(waited).toBeGreaterThanOrEqual(gap);
    expect(waited).toBeLessThan(1.1 * gap + MINUTE);
  }
  expect(await owner.get(path)).toMatchObject({ status: "suspended", statusReason: "HTTP 500" });
  expect(await until(() => mailbox.mails[0])).toMatchObject({ recipients: ["owner@example.com"] });

  hook.fault = undefined;
  chain.mine();
  await settle();
  expect(hook.received).toEqual([]);
  expect(await owner.post(`${path}/replay`)).toEqual({ replayed: 2 });
  await settle();
  expect(hook.bodies.map(({ data }) => data.height)).toEqual([11, 12]);
  expect(hook.received[0].headers["webhook-id"]).toBe(failed.messageId);
  expect(isSignedBy(secret, hook.received[0], clock)).toBe(true);
});

test("deliveries and attempts have 0watch's shapes, and one can be replayed", async () => {
  const { chain, owner, hook, vault, id, until, settle } = await hooked();
  hook.intercept = (_, response) =>
    hook.tries === 1 && response.writeHead(429, { "retry-after": "40" }).end();
  chain.broadcast(vault.trigger);
  await until(() => hook.received[0]);
  await settle();
  const { deliveries, count } = await owner.get("deliveries");
  expect([count, deliveries[0]]).toMatchObject([
    1,
    {
      ...{ id: 1, webhookId: id, webhookUrl: hook.target, walletAddress: null, error: null },
      ...{ txHash: vault.trigger.txid, event: "vault.triggered", status: "delivered" },
    },
  ]);
  const { deliveryId, attempts } = await owner.get("deliveries/1/attempts");
  expect([deliveryId, attempts]).toEqual([
    1,
    [
      { attemptedAt: expect.any(Number), statusCode: 429, error: "HTTP 429" },
      { attemptedAt: deliveries[0].deliveredAt, statusCode: 200, error: null },
    ],
  ]);
  expect(attempts[1].attemptedAt - attempts[0].attemptedAt).toBeGreaterThanOrEqual(40 * SECOND);
  await owner.post("deliveries/1/replay");
  expect((await until(() => hook.received[1])).body).toBe(hook.received[0].body);
});

test("410 suspends at once, and a new URL resumes", async () => {
  const { chain, owner, hook, vault, path, settle, pass } = await hooked();
  hook.intercept = answering(/hook/, 410);
  chain.broadcast(vault.trigger);
  await settle();
  expect((await owner.get(path)).status).toBe("suspended");
  expect((await owner.get("events?types=webhook.suspended")).events).toHaveLength(1);
  expect((await owner.ok("PUT", path, { url: `${hook.url}/new` })).status).toBe("active");
  await pass(6 * HOUR);
  expect(hook.bodies).toMatchObject([{ reminder: 0 }, { reminder: 1 }]);
});

test("confirmations hold back vault.confirmed, never the alert, and a reorg starts them again", async () => {
  const events = ["vault.triggered", "vault.confirmed"];
  const { chain, hook, vault, settle } = await hooked({ events, confirmations: 3 });
  chain.mine([vault.trigger]);
  chain.mine();
  await settle();
  chain.reorg({ depth: 2 });
  await settle();
  chain.mine([vault.trigger]);
  const blockHeight = chain.height;
  chain.mine();
  await settle();
  expect(new Set(hook.types)).toEqual(new Set(["vault.triggered"]));
  chain.mine();
  await settle();
  expect(hook.bodies.filter(({ type }) => type === "vault.confirmed")).toMatchObject([
    { data: { blockHeight, confirmations: 3 } },
  ]);
});

test("a webhook is listed, changed, simulated, paused and deleted", async () => {
  const { chain, owner, hook, vault, path, id, settle } = await hooked();
  const listed = await owner.get("webhooks");
  expect(listed).toMatchObject({ count: 1, webhooks: [{ id, url: hook.target }] });
  expect(JSON.stringify(listed)).not.toContain("whsec_");
  const names = (await owner.get("webhooks/categories")).map(({ name }) => name);
  expect((await owner.ok("PATCH", path, { events: names })).events).toContain("tower.degraded");
  const misspelt = await owner.call("PATCH", path, { events: ["vault.trigered"] });
  expect([misspelt.status, misspelt.body.error]).toEqual([
    400,
    expect.stringMatching(/^events\[0\]/),
  ]);

  const simulated = await owner.post(`${path}/simulate`, { event: "vault.triggered" });
  expect(simulated).toMatchObject({ status: "delivered", simulation: true });
  await owner.ok("PATCH", path, { status: "inactive" });
  chain.broadcast(vault.trigger);
  await settle();
  expect(hook.bodies).toMatchObject([{ simulation: true, acknowledgeUrl: null }]);
  expect(await owner.ok("DELETE", path)).toEqual({ deleted: id });
  expect((await owner.get("deliveries")).count).toBe(0);
});

test("an admin in the owner's workspace cannot turn the owner's webhook elsewhere", async () => {
  const world = await hooked();
  const owner = Object.assign(world.owner, await world.owner.get("me"));
  const admin = await invite(owner, await signUp(world, "alice"), "admin");
  expect((await admin.call("PATCH", world.path, { events: ["*"] })).status).toBe(403);
  expect((await admin.get(world.path)).url).toBe(world.hook.url);
});

test("a replay is sent once for two clicks, and leaves the alert's first message as it was", async () => {
  const { chain, owner, hook, until, pass, settle } = await rescueTower();
  chain.broadcast((await owner.watch(chain.newVault())).trigger);
  await until(() => hook.messages[0]);
  const delay = async () => (await owner.get("vault-alerts")).alerts[0].deliveryDelay;
  const first = await delay();
  await pass(60_000);
  const [{ id }] = (await owner.get("deliveries")).deliveries;
  await Promise.all([1, 2].map(() => owner.post(`deliveries/${id}/replay`)));
  await settle();
  expect([hook.messages.length, await delay()]).toEqual([2, first]);
});

test("a replay that works clears the channel's error", async () => {
  const { chain, owner, hook, until } = await rescueTower();
  hook.fault = "refuse";
  for (const vault of [chain.newVault(), chain.newVault()])
    chain.broadcast((await owner.watch(vault)).trigger);
  await until(async () => (await owner.get("deliveries?status=failed")).count === 2);
  expect((await owner.get("webhooks/1")).lastError).toBe("HTTP 500");
  hook.fault = undefined;
  await owner.post(`deliveries/${(await owner.get("deliveries")).deliveries[1].id}/replay`);
  await until(async () => (await owner.get("webhooks/1")).lastError === null, 0);
});
