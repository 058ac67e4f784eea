import { TOTP } from "otpauth";
import { expect, test } from "vitest";
import { HOUR, MINUTE, SECOND, WEEK } from "../../../src/lib/clock.ts";
import { Client, claim, invite, PASSWORD, signUp, withKey } from "../../../testkit/api.ts";
import { startTower } from "../../../testkit/tower.ts";

async function openTower(options = {}) {
  const world = await startTower({ openSignup: true, settled: false, ...options });
  const stranger = new Client(world);
  const logIn = (body, client = stranger) =>
    client.call("POST", "auth/login", { email: "alice@example.com", password: PASSWORD, ...body });
  return Object.assign(world, { stranger, logIn });
}

const statusOf = async (client, path = "me") => (await client.call("GET", path)).status;

test("the set-up link makes one owner, even when it is raced, and is then printed no more", async () => {
  const world = await openTower();
  const token = world.tower.setupLink.split("=")[1];
  const setUp = async (email, given = token) =>
    (await world.stranger.call("POST", "auth/setup", { token: given, email, password: PASSWORD }))
      .status;
  expect(await setUp("a@example.com", "0".repeat(32))).toBe(403);
  const raced = await Promise.all([setUp("a@example.com"), setUp("b@example.com")]);
  expect(raced.sort()).toEqual([201, 403]);
  await world.stop();
  await world.start();
  expect(world.tower.setupLink).toBeUndefined();
  expect(await setUp("c@example.com")).toBe(403);
});

test("signup is closed unless it is opened, and never makes an owner", async () => {
  const world = await openTower({ openSignup: false });
  const body = { email: "alice@example.com", password: PASSWORD };
  expect((await world.stranger.call("POST", "auth/signup", body)).status).toBe(403);
  await world.stop();
  await world.start({ openSignup: true });
  expect((await signUp(world, "alice")).owner).toBe(false);
  expect((await claim(world)).owner).toBe(true);
});

test("signup, login and keys answer as 0watch does", async () => {
  const { stranger, logIn, ...world } = await openTower();
  const email = "alice@example.com";
  const signup = await stranger.call("POST", "auth/signup", { email, password: PASSWORD });
  const { accountId, apiKey } = signup.body;
  const key = { id: 1, accountId, ownerEmail: email, tier: "free", createdAt: expect.any(Number) };
  const token = expect.stringMatching(/^[\w-]+\.[\w-]+\.[\w-]+$/);
  const subscription = { tier: "free", status: "active" };
  expect(signup).toMatchObject({ status: 201, body: { token, key, subscription } });
  expect(`${accountId} ${apiKey}`).toMatch(/^acct_[0-9a-f]{12} owk_\w+$/);
  expect((await logIn({ email: " Alice@Example.COM" })).body).toEqual({
    ...{ accountId, token, subscription, apiKeys: { active: 1 } },
  });

  const first = withKey(world, apiKey).with({ "x-owner-email": email });
  const made = await first.call("POST", "keys");
  expect([made.status, made.body.key]).toEqual([201, { ...key, id: 2 }]);
  const rotated = await first.call("POST", "keys/rotate");
  expect([rotated.status, rotated.body.rotation]).toEqual([
    201,
    { rotatedFromKeyId: 1, replacedByKeyId: 3, gracePeriodEndsAt: null, gracePeriodMs: 0 },
  ]);
  expect(await statusOf(first)).toBe(401);
  expect(await statusOf(withKey(world, rotated.body.apiKey))).toBe(200);

  for (const [change, status, error] of [
    [{ email: "ALICE@example.com" }, 409, /^email/],
    [{ email: "bob" }, 400, /^email/],
    [{ password: "Short1" }, 400, /^password.*10/],
    [{ password: "no capitals 123" }, 400, /^password.*upper/],
    [{ first_wallet: "0x12" }, 400, /^first_wallet/],
  ]) {
    const body = { email: "bob@example.com", password: PASSWORD, ...change };
    const refusal = { error: expect.stringMatching(error), requestId: expect.any(String) };
    expect(await stranger.call("POST", "auth/signup", body)).toMatchObject({
      status,
      body: refusal,
    });
  }
});

test("logins are refused and throttled alike, whether or not there is such an account", async () => {
  const world = await openTower({ trustProxy: 1 });
  const { logIn, stranger, clock } = world;
  await signUp(world, "alice");
  const guesses = async (email) => {
    const replies = [];
    for (let n = 0; n < 11; n++) replies.push(await logIn({ email, password: "Wrong guess 1" }));
    return replies.map(({ status, body }) => [status, body.error, body.code]);
  };
  const known = await guesses("alice@example.com");
  expect(known.map(([status]) => status)).toEqual([...Array(10).fill(401), 429]);
  expect(await guesses("nobody@example.com")).toEqual(known);

  expect((await logIn()).headers.get("retry-after")).toBe("900");
  expect((await logIn({}, stranger.with({ "x-forwarded-for": "192.0.2.7" }))).status).toBe(200);
  clock.advance(15 * MINUTE);
  expect((await logIn()).status).toBe(200);
});

test("a session ends with logout, with a new password elsewhere, and after a week", async () => {
  const world = await openTower();
  const alice = await signUp(world, "alice");
  const session = async () =>
    new Client(world, { authorization: `Bearer ${(await world.logIn()).body.token}` });
  const [left, other] = [await session(), await session()];
  await left.post("auth/logout");
  expect([await statusOf(left), await statusOf(other)]).toEqual([401, 200]);

  const change = { password: PASSWORD, newPassword: "Another horse 8" };
  const guessed = await alice.call("POST", "auth/password", { ...change, password: "guess" });
  expect(guessed.status).toBe(403);
  await alice.post("auth/password", change);
  expect([await statusOf(alice), await statusOf(other)]).toEqual([200, 401]);
  expect((await world.logIn()).status).toBe(401);
  world.clock.advance(WEEK + SECOND);
  expect(await statusOf(alice)).toBe(401);
});

test("with TOTP, a login takes a fresh code, and only the password reveals that", async () => {
  const world = await openTower();
  const { logIn, clock } = world;
  const alice = await signUp(world, "alice");
  const { secret } = await alice.post("auth/totp", { password: PASSWORD });
  const code = () => new TOTP({ secret }).generate({ timestamp: clock.now() });
  expect((await logIn()).status).toBe(200);
  await alice.post("auth/totp/confirm", { totp: code() });

  clock.advance(MINUTE);
  expect((await logIn()).body.code).toBe("TOTP_REQUIRED");
  expect((await logIn({ password: "guess" })).body.code).toBe("INVALID_CREDENTIALS");
  const twice = await Promise.all([logIn({ totp: code() }), logIn({ totp: code() })]);
  expect(twice.map(({ status }) => status).sort()).toEqual([200, 401]);
  clock.advance(MINUTE);
  await alice.post("auth/totp/disable", { password: PASSWORD, totp: code() });
  expect((await logIn()).status).toBe(200);
});

test("a key keeps to its scopes, its time and its addresses, and so does every key it makes", async () => {
  const world = await openTower({ trustProxy: 1 });
  const alice = await signUp(world, "alice");
  const terms = {
    scopes: ["vaults:read", "keys:write"],
    expiresAt: world.clock.now() + HOUR,
    allowedIps: ["192.0.2.0/24"],
  };
  const from = (address, { apiKey }) => withKey(world, apiKey).with({ "x-forwarded-for": address });
  const parent = await alice.post("keys", terms);
  const maker = from("192.0.2.9", parent);
  for (const wider of [
    { scopes: ["vaults:write"] },
    { allowedIps: ["0.0.0.0/0"] },
    { expiresAt: terms.expiresAt + 1 },
  ]) {
    expect((await maker.call("POST", "keys", wider)).status).toBe(403);
  }
  expect((await alice.call("POST", "keys", { scope: ["vaults:read"] })).status).toBe(400);

  const heirs = [await maker.post("keys"), await maker.post("keys/rotate")];
  for (const heir of heirs) {
    expect(await statusOf(from("::ffff:192.0.2.1", heir), "vaults")).toBe(200);
    expect(await statusOf(from("192.0.2.1", heir), "webhooks")).toBe(403);
    expect(await statusOf(from("198.51.100.1", heir), "vaults")).toBe(403);
  }
  world.clock.advance(HOUR);
  for (const heir of heirs) expect(await statusOf(from("192.0.2.1", heir), "vaults")).toBe(401);
});

test("keys are listed without their text, and revoked by their holder or an admin", async () => {
  const world = await openTower();
  const [alice, bob] = [await signUp(world, "alice"), await signUp(world, "bob")];
  const guest = await invite(alice, bob, "spender");
  const his = await guest.post("keys", { name: "Bob's" });
  const listed = await alice.get("keys");
  expect(listed.keys.map(({ id }) => id)).toEqual([his.key.id, alice.key.id]);
  expect(JSON.stringify(listed)).not.toContain(his.apiKey);
  expect((await guest.get("keys")).count).toBe(1);
  expect((await guest.call("DELETE", `keys/${alice.key.id}`)).status).toBe(403);
  await alice.ok("DELETE", `keys/${his.key.id}`);
  expect(await statusOf(withKey(world, his.apiKey))).toBe(401);
});

test("a member's keys follow their role, and die with their membership", async () => {
  const world = await openTower();
  const [alice, bob] = [await signUp(world, "alice"), await signUp(world, "bob")];
  const guest = await invite(alice, bob, "spender");
  const key = withKey(world, (await guest.post("keys")).apiKey);
  const vault = await key.watch(world.chain.newVault());
  expect((await alice.get("vaults")).count).toBe(1);
  expect((await bob.get("vaults")).count).toBe(0);
  expect((await key.call("DELETE", `vaults/${vault.id}`)).status).toBe(403);

  await alice.ok("PUT", `members/${bob.accountId}`, { role: "admin" });
  await key.ok("DELETE", `vaults/${vault.id}`);
  expect((await guest.call("DELETE", `members/${alice.accountId}`)).status).toBe(403);
  await alice.ok("DELETE", `members/${bob.accountId}`);
  expect([await statusOf(key), await statusOf(guest), await statusOf(bob)]).toEqual([
    401, 404, 200,
  ]);
});

test("no password, key, token or channel is stored or logged as it was given", async () => {
  const world = await openTower();
  const owner = await claim(world);
  const url = "http://user:hunter2@127.0.0.1:9/secret-path";
  const { secret } = await owner.post("webhooks", { url, events: ["vault.dropped"] });
  const totp = await owner.post("auth/totp", { password: PASSWORD });
  const { db } = world.tower.store;
  const tables = await db.introspection.getTables();
  const rows = await Promise.all(
    tables.map(({ name }) => db.selectFrom(name).selectAll().execute()),
  );
  const values = rows.flat().flatMap(Object.values);
  const kept = [
    ...values.map((one) => (ArrayBuffer.isView(one) ? Buffer.from(one) : one)),
    ...world.logs,
  ];
  expect(kept.join()).toContain("$argon2id$");
  const token = owner.headers.authorization.split(".").at(-1);
  for (const one of [
    PASSWORD,
    owner.apiKey,
    token,
    secret,
    totp.secret,
    "hunter2",
    "secret-path",
  ]) {
    expect(kept.join()).not.toContain(one);
  }
});
