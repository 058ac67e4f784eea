import { createHmac, hash } from "node:crypto";
import { expect, test } from "vitest";
import { HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { Client, claim, PASSWORD, signInAgain, signUp } from "../../../testkit/api.ts";
import { AS_TBTC } from "../../../testkit/bitgo.ts";
import { COSIGNING, guardedTower, PAYEE, to } from "../../../testkit/guarded.ts";
import { asPert, payment } from "../../../testkit/pert.ts";
import { turnOnTotp } from "../../../testkit/totp.ts";
import { startTower } from "../../../testkit/tower.ts";

const hmacOf = (key, text) => createHmac("sha256", key).update(text).digest("hex");
const bearing = (world, token) => new Client(world, { authorization: `Bearer ${token}` });
const LOCKED = { status: 401, body: { code: "NEEDS_UNLOCK" } };

async function mint(world, member, more = {}) {
  const body = { label: "A program", scope: ["all"], ...more };
  const { token, id } = await member.post("v2/user/accesstoken", body);
  return Object.assign(bearing(world, token), { token, id });
}

const limited = (txValueLimit) => ({ spendingLimits: [{ coin: "tbtc", txValueLimit }] });

test("a token spends only while it is unlocked, and within its limit, by any route", async () => {
  const world = await guardedTower(Array(9).fill(100_000n), AS_TBTC);
  const { wallet, owner, sam, ann, clock } = world;
  const code = await turnOnTotp(sam, clock);
  const bot = await mint(world, sam);

  const first = await wallet.build(to(10_000), bot);
  expect(await wallet.submit(first, bot)).toMatchObject(LOCKED);
  // Nor does it help to leave the signing to something that has no lock, such as an agent.
  expect((await wallet.submit(first, sam)).body.code).toBe("BUILDER_LOCKED");
  const [source] = (await asPert(bot).get("asset")).assets;
  const viaPert = await asPert(bot).call(
    "POST",
    "transaction",
    payment(source, 5000, PAYEE.address),
  );
  expect(viaPert).toMatchObject({ status: 401, body: { reason: "NEEDS_UNLOCK" } });
  expect((await owner.get(`spends/${first.id}`)).state).toBe("unsigned");

  const unlock = (more) => bot.call("POST", "v2/user/unlock", more);
  expect(await unlock({})).toMatchObject({ status: 401, body: { needsOTP: true } });
  expect((await unlock({ otp: "000000" })).status).toBe(401);
  const otp = code();
  expect((await unlock({ otp, duration: 120, ...limited(25_000) })).status).toBe(200);
  expect((await unlock({ otp })).body.error).toMatch(/has been used/);

  // Each of these fits the limit alone. With their fees, two fit together.
  const rivals = [first, await wallet.build(to(10_000), bot), await wallet.build(to(10_000), sam)];
  const replies = await Promise.all(rivals.map((spend) => wallet.submit(spend, bot)));
  expect(replies.map(({ status }) => status).sort()).toEqual([200, 200, 401]);
  const sent = replies.find(({ status }) => status === 200).body;
  const each = 10_000 + Number(sent.fee.amount);
  const unlocked = async () => (await bot.get("v2/user/session")).session.unlock;
  expect(await unlocked()).toMatchObject({
    txCount: 2,
    spendingLimits: { tbtc: { txValue: String(2 * each), txValueLimit: "25000" } },
  });

  // A speed-up costs what it adds, and a denied spend nothing.
  await wallet.reaches(sent, "broadcast");
  const faster = await bot.post(`spends/${sent.id}/speed-up`, { feeRate: 6 });
  expect((await wallet.submit(faster, bot)).status).toBe(200);
  await wallet.reaches(faster, "broadcast");
  const spent = String(each + 10_000 + Number(faster.fee.amount));
  await owner.post("rules", { type: "amount", limit: "900", action: "deny" });
  expect((await wallet.pay(to(1000), bot)).state).toBe("denied");
  expect((await unlocked()).spendingLimits.tbtc.txValue).toBe(spent);

  const small = await wallet.build(to(400, undefined, { feeRate: 1 }), bot);
  clock.advance(2 * MINUTE);
  expect(await unlocked()).toBeUndefined();
  expect(await wallet.submit(small, bot)).toMatchObject(LOCKED);
  await unlock({ otp: code() });
  await owner.post("rules", { type: "every", action: "approve", approvals: 1 });
  const { approvalId } = (await wallet.submit(small, bot)).body;

  // An approval lets coins go too.
  const annsCode = await turnOnTotp(ann, clock);
  const approve = (by, body) => by.call("POST", `approvals/${approvalId}/approve`, body);
  expect(await approve(await mint(world, ann, limited(100)))).toMatchObject(LOCKED);
  const hers = await mint(world, ann);
  expect(await approve(hers)).toMatchObject(LOCKED);
  expect((await approve(hers, { totp: "000000" })).status).toBe(401);
  expect((await approve(hers, { totp: annsCode() })).body.state).toBe("approved");
  const { rules } = await owner.get("rules");
  const { approval } = await owner.ok("DELETE", `rules/${rules[0].id}`);
  const rich = await mint(world, ann, limited(10 ** 12));
  expect(await rich.call("POST", `approvals/${approval.id}/approve`)).toMatchObject(LOCKED);
});

test("a token cannot make itself a stronger credential", async () => {
  const world = await startTower({ ...COSIGNING, ...AS_TBTC, settled: false });
  const [owner, thief] = [await claim(world), await signUp(world, "thief")];
  const token = await mint(world, owner, { ...limited(1000), duration: 3600 });
  const again = { label: "More", scope: ["all"] };
  const refusals = async () => {
    const attempts = [
      ["POST", "keys"],
      ["POST", "keys/rotate"],
      ["POST", "devices/pairings"],
      ["POST", "v1/auth/devices/pairing/initiate"],
      ["POST", "auth/totp", { password: PASSWORD }],
      ["POST", "auth/token/unlock", { totp: "000000" }],
      ["POST", "v2/user/accesstoken", again],
      ["POST", "accounts", { email: "new@example.com", password: PASSWORD }],
      ["POST", "members", { email: thief.email, role: "admin" }],
      ["POST", "rescues"],
      ["POST", "fee-wallet/withdrawals"],
    ];
    const statuses = [];
    for (const attempt of attempts) statuses.push((await token.call(...attempt)).status);
    return statuses;
  };
  // Without TOTP there is nothing that could unlock it.
  expect(await refusals()).toEqual([403, 403, 403, 403, 403, 403, 403, 401, 401, 403, 403]);
  const code = await turnOnTotp(owner, world.clock);
  expect(await refusals()).toEqual([403, 403, 403, 403, 403, 401, 401, 401, 401, 403, 403]);
  await owner.post("members", { email: thief.email, role: "viewer" });
  expect(await token.call("PUT", `members/${thief.accountId}`, { role: "admin" })).toMatchObject(
    LOCKED,
  );

  // Even with a code, what it makes is no wider than itself.
  const narrow = await mint(world, owner, {
    scope: ["user_manage", "wallet_spend_all"],
    duration: 600,
    ipRestrict: ["127.0.0.1"],
  });
  const child = (more) =>
    narrow.call("POST", "v2/user/accesstoken", {
      ...again,
      otp: code(),
      scope: ["wallet_spend_all"],
      ...more,
    });
  for (const wider of [
    { scope: ["wallet_approve_all"] },
    { duration: 86_400 },
    { ipRestrict: ["10.0.0.0/8"] },
  ])
    expect((await child(wider)).status).toBe(403);
  const { body } = await child({ scope: ["wallet_create"] });
  expect(body).toMatchObject({ ipRestrict: ["127.0.0.1"] });
  expect(body.scope).not.toContain("wallet_create");
  expect((await narrow.call("POST", "rules", { type: "every", action: "deny" })).status).toBe(403);

  const refused = async (more) =>
    (await owner.call("POST", "v2/user/accesstoken", { ...again, ...more })).body.error;
  expect(await refused({ scope: [`wallet_spend:${"0".repeat(32)}`] })).toMatch(/to one wallet/);
  expect(await refused({ scope: ["constructor"] })).toMatch(/is not known/);
  expect(await refused({ spendingLimits: [{ coin: "tbtc" }] })).toMatch(/has no txValueLimit/);
  expect(await refused({ spendingLimit: 5 })).toMatch(/not known: spendingLimit/);
  // An API key has no lock, and must not be believed to have one.
  const key = bearing(world, (await owner.post("keys")).apiKey);
  expect((await key.call("POST", "v2/user/unlock", { otp: "0000000" })).status).toBe(200);
  expect((await key.call("POST", "v2/user/unlock", limited(5))).body.name).toBe("NotAToken");
  expect((await key.call("POST", "v2/user/lock")).body.name).toBe("NotAToken");

  const guesses = [];
  for (let n = 0; n < 11; n++)
    guesses.push((await token.call("POST", "v2/user/unlock", { otp: "000000" })).status);
  expect(guesses.at(-1)).toBe(429);
});

test("a login by the password's HMAC is throttled with the others, and ends with the password", async () => {
  const world = await startTower({ ...COSIGNING, settled: false });
  const owner = await claim(world);
  const stranger = new Client(world);
  const logIn = (password = PASSWORD) =>
    stranger.call("POST", "auth/v1/session", {
      email: owner.email,
      password: hmacOf(owner.email, password),
    });
  const isAlive = async ({ body }) =>
    (await bearing(world, body.access_token).call("GET", "v2/user/me")).status === 200;

  // As an earlier release left it.
  await world.tower.store.write(({ db }) =>
    db.updateTable("accounts").set({ hmac_hash: null }).execute(),
  );
  expect((await logIn()).body.error).toMatch(/sign in to the dashboard once/);
  await signInAgain(owner);
  const early = await logIn();
  world.clock.advance(HOUR - MINUTE);
  expect(await isAlive(early)).toBe(true);
  world.clock.advance(MINUTE);
  expect(await isAlive(early)).toBe(false);

  const [before, newPassword] = [await logIn(), "Another horse 10"];
  const typed = (password) => stranger.call("POST", "auth/login", { email: owner.email, password });
  expect((await typed(hmacOf(owner.email, PASSWORD))).status).toBe(401);
  await owner.post("auth/password", { password: PASSWORD, newPassword });
  expect([await isAlive(before), (await logIn()).status]).toEqual([false, 401]);
  expect(await isAlive(await logIn(newPassword))).toBe(true);
  expect(
    await isAlive(
      await stranger.call("POST", "v2/user/login", { email: owner.email, password: newPassword }),
    ),
  ).toBe(true);

  for (let n = 0; n < 9; n++) await (n % 2 ? logIn : typed)("Wrong");
  expect([(await logIn(newPassword)).status, (await typed(newPassword)).status]).toEqual([
    429, 429,
  ]);
});

test("Auth V2 is for tokens alone, and nothing that was signed passes for another request", async () => {
  const world = await startTower({ ...COSIGNING, ...AS_TBTC, settled: false });
  const owner = await claim(world);
  const { token, id } = await mint(world, owner);
  const send = (key, method, path, { at = world.clock.now(), body, hmac } = {}) =>
    fetch(world.url + path, {
      method,
      body,
      headers: {
        ...(body && { "content-type": "application/json" }),
        authorization: `Bearer ${hash("sha256", key)}`,
        "bitgo-auth-version": "2.0",
        "auth-timestamp": String(at),
        hmac: hmac ?? hmacOf(key, `${at}|${path}|${body ?? ""}`),
      },
    });
  const status = async (...request) => (await send(...request)).status;

  const path = `/api/v2/user/accesstoken/${id}`;
  const at = world.clock.now();
  expect(await status(token, "GET", "/api/me", { at })).toBe(200);
  expect(await status(token, "GET", "/api/me", { at })).toBe(200);
  expect(await status(token, "GET", path, { at })).toBe(404);
  for (const _ of [1, 2]) expect(await status(token, "DELETE", path, { at })).toBe(401);
  expect(await status(token, "GET", "/api/me", { at: at - 6 * MINUTE })).toBe(401);
  expect((await bearing(world, hash("sha256", token)).call("GET", "me")).status).toBe(401);

  // A refusal is signed, and its signature must not be good for a request.
  const target = "/api/auth/token/revoke?x=";
  const refusal = await send(token, "POST", target, { hmac: "00" });
  const [text, signedAt, hmac] = [
    await refusal.text(),
    ...["timestamp", "hmac"].map((name) => refusal.headers.get(name)),
  ];
  expect(hmac).toBe(hmacOf(token, `${signedAt}|${target}|401|${text}`));
  expect(await status(token, "POST", `${target}|401`, { at: signedAt, body: text, hmac })).toBe(
    401,
  );
  expect(await status(token, "POST", target, { at: signedAt, body: `401|${text}`, hmac })).toBe(
    401,
  );

  const { apiKey } = await owner.post("keys", { signed: true });
  expect((await (await send(apiKey, "GET", "/api/me")).json()).error).toMatch(/must be 3.0/);
  expect((await bearing(world, apiKey).call("GET", "me")).body.code).toBe("SIGNATURE_REQUIRED");
  expect(await status(token, "DELETE", path, { at: at + 1 })).toBe(200);
  expect(await status(token, "GET", "/api/me", { at: at + 2 })).toBe(401);
});
