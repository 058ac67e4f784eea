// What someone keeps who is removed, demoted or disabled, and what the audit log shows of them.
import { expect, test } from "vitest";
import { Client, claim, invite, PASSWORD, signUp, withKey } from "../../../testkit/api.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

async function withSecondAdmin() {
  const world = await startTower({ openSignup: true, allowPrivateTargets: true });
  const [owner, alice, hers] = [
    await claim(world),
    await signUp(world, "alice"),
    await started(new Hook()),
  ];
  const admin = await invite(owner, alice, "admin");
  const { id } = await admin.post("webhooks", { url: hers.target, events: ["vault.triggered"] });
  return Object.assign(world, { owner, alice, hers, channel: `webhooks/${id}` });
}

test.each([
  ["removed", "DELETE", "members", undefined],
  ["demoted", "PUT", "members", { role: "viewer" }],
  ["disabled", "PATCH", "accounts", { disabled: true }],
])(
  "the channel of an admin who is %s neither gets nor answers alerts",
  async (_, method, route, body) => {
    const { chain, owner, alice, hers, channel, until, settle } = await withSecondAdmin();
    const [first, second] = [
      await owner.watch(chain.newVault()),
      await owner.watch(chain.newVault()),
    ];
    chain.broadcast(first.trigger);
    const { link } = await until(() => hers.messages[0]);
    await owner.ok(method, `${route}/${alice.accountId}`, body);
    expect(await owner.get(channel)).toMatchObject({ status: "inactive", createdBy: alice.email });

    expect((await fetch(link, { method: "POST" })).status).toBe(404);
    chain.broadcast(second.trigger);
    await settle();
    expect([hers.messages.length, (await owner.get("vault-alerts?status=open")).count]).toEqual([
      1, 2,
    ]);
    expect(await owner.ok("PATCH", channel, { status: "active" })).toMatchObject({
      createdBy: owner.email,
    });
  },
);

test("a disabled account is shut out, and its own vaults still ring", async () => {
  const world = await withSecondAdmin();
  const { chain, owner, alice } = world;
  const own = await started(new Hook());
  await alice.post("webhooks", { url: own.target, events: ["vault.triggered"] });
  const vault = await alice.watch(chain.newVault());
  const disable = (id, disabled) => owner.call("PATCH", `accounts/${id}`, { disabled });
  const statuses = async () => [
    (await new Client(world).call("POST", "auth/login", { email: alice.email, password: PASSWORD }))
      .status,
    (await withKey(world, alice.apiKey).call("GET", "me")).status,
    (await alice.call("GET", "me")).status,
  ];
  await disable(alice.accountId, true);
  expect(await statuses()).toEqual([401, 401, 401]);
  chain.broadcast(vault.trigger);
  await world.until(() => own.messages[0]);
  await disable(alice.accountId, false);
  expect(await statuses()).toEqual([200, 200, 401]);
  expect((await disable(owner.accountId, true)).status).toBe(403);
});

test("no account gets a key that nobody is shown", async () => {
  const world = await startTower({ openSignup: true });
  const owner = await claim(world);
  await owner.post("accounts", { email: "bob@example.com", password: PASSWORD });
  await new Client(world).post("auth/signup", {
    email: "carol@example.com",
    password: PASSWORD,
    key: false,
  });
  for (const email of ["bob@example.com", "carol@example.com"]) {
    const { apiKeys } = await new Client(world).post("auth/login", { email, password: PASSWORD });
    expect(apiKeys.active).toBe(0);
  }
  expect((await owner.get("keys")).keys).toMatchObject([{ name: "Made with the account" }]);
});

test("the audit log names what was deleted, and shows failed sign-ins and one lock-out", async () => {
  const world = await withSecondAdmin();
  const { owner, channel } = world;
  await owner.ok("DELETE", channel);
  expect((await owner.get("audit-log")).entries[0]).toMatchObject({
    action: "webhook.deleted",
    names: { webhookId: expect.stringContaining("127.0.0.1") },
  });
  const guess = (email) =>
    new Client(world).call("POST", "auth/login", { email, password: "A guess 123" });
  for (let tries = 0; tries < 12; tries++) await guess(owner.email);
  await guess("my password typed here");
  const { entries } = await owner.get("audit-log");
  const count = (name) =>
    entries.filter(({ action, actor }) => action === name && actor === owner.email).length;
  expect([count("session.refused"), count("session.locked_out")]).toEqual([10, 1]);
  expect(entries[0]).toMatchObject({ action: "session.refused", actor: "an unknown email" });
  expect(JSON.stringify(entries)).not.toContain("typed here");
});

test("open dashboards have a rate limit of their own, and use up no phone's", async () => {
  const world = await startTower({ rateLimit: 5 });
  const owner = await claim(world);
  const reads = await Promise.all(Array.from({ length: 60 }, () => owner.call("GET", "me")));
  expect(reads.filter(({ status }) => status === 200)).toHaveLength(49);
  expect((await world.phone.register([world.chain.newVault()])).status).toBe(200);
});
