import { expect } from "vitest";
import { PASSWORD } from "../../testkit/api.ts";
import { bitgoClient, bitgoProgram, testWithSdk } from "../../testkit/bitgo.ts";
import { failure, fundedWallet } from "../../testkit/bitgo-team.ts";
import { turnOnTotp } from "../../testkit/totp.ts";

testWithSdk("the SDK signs in, and spends by Auth V2 and V3 as far as its token may", async () => {
  const world = await bitgoProgram();
  const { url, owner, ann, sam } = world;
  const { pay } = await fundedWallet(world, 5);
  const enterprise = (await world.sdk.session()).enterprise;
  const needsUnlock = { status: 401, result: { needsUnlock: true, name: "NeedsUnlock" } };

  // A login, by Auth V2.
  const code = await turnOnTotp(owner);
  const sdk = bitgoClient(url);
  const login = { username: "Owner@example.com", password: PASSWORD };
  expect(await failure(sdk.authenticate(login))).toMatchObject({ status: 401, needsOTP: true });
  expect(await failure(sdk.authenticate({ ...login, password: "Wrong" }))).toMatchObject({
    status: 401,
    needsOTP: false,
  });
  const welcome = await sdk.authenticate({ ...login, otp: code() });
  expect(welcome).toMatchObject({
    access_token: expect.stringMatching(/^v2x[0-9a-f]{64}$/),
    expires_in: 3600,
  });
  const me = await sdk.me();
  expect(me).toMatchObject({ id: welcome.user.id, username: owner.email });
  expect((await sdk.getUser({ id: sam.email })).username).toBe(sam.email);
  expect((await sdk.ping()).status).toBe("service is ok!");
  expect(await sdk.session()).not.toHaveProperty("unlock");

  expect(await failure(pay(sdk, 10_000))).toMatchObject(needsUnlock);
  const { session } = await sdk.unlock({ otp: code(), duration: 300 });
  expect(Date.parse(session.unlock.expires) - Date.parse(session.unlock.time)).toBe(300_000);
  const { txid } = await pay(sdk, 10_000);
  await world.until(async () => (await world.node.rpc("getrawmempool")).includes(txid));
  expect((await sdk.lock()).session).not.toHaveProperty("unlock");
  expect(await failure(pay(sdk, 10_000))).toMatchObject(needsUnlock);
  await sdk.logout();
  expect((await failure(bitgoClient(url, { accessToken: welcome.access_token }).me())).status).toBe(
    401,
  );

  // A member's login starts in her own enterprise, and makes a token for the one that she joined.
  const annsCode = await turnOnTotp(ann);
  const hers = bitgoClient(url, { authVersion: 3 });
  await hers.authenticate({ username: ann.email, password: PASSWORD, otp: annsCode() });
  const asked = {
    label: "Payouts",
    enterprise,
    scope: ["wallet_view_all", "wallet_spend_all"],
    duration: 86_400,
    ipRestrict: ["127.0.0.1"],
    spendingLimits: [{ coin: "tbtc", txValueLimit: 50_000 }],
  };
  expect(await failure(hers.addAccessToken(asked))).toMatchObject({ status: 401, needsOTP: true });
  const { token } = await hers.addAccessToken({ ...asked, otp: annsCode() });

  for (const authVersion of [2, 3]) {
    const bot = bitgoClient(url, { accessToken: token, authVersion });
    expect((await pay(bot, 20_000)).status).toBe("signed");
    expect((await failure(bot.listAccessTokens())).result.name).toBe("ScopeMissing");

    // The SDK checks only the replies that succeed, so it is handed a refusal to check.
    const path = bot.url("/tbtc/wallet/bad?a=b%20c", 2);
    const { response } = await failure(bot.get(path));
    const { hmac, timestamp } = response.header;
    const signed = {
      url: path,
      method: "get",
      statusCode: 400,
      text: response.text,
      hmac,
      timestamp,
      token,
    };
    expect(bot.verifyResponse(signed)).toMatchObject({
      isValid: true,
      isInResponseValidityWindow: true,
    });
    expect(bot.verifyResponse({ ...signed, statusCode: 200 }).isValid).toBe(false);
  }
  const bot = bitgoClient(url, { accessToken: token });
  expect(await failure(pay(bot, 10_000))).toMatchObject({
    ...needsUnlock,
    message: expect.stringMatching(/of its spending limit left/),
  });
  expect((await bot.session()).unlock.txCount).toBe(2);
  // No refusal has left a coin set aside.
  expect((await owner.get("spends?state=unsigned")).spends).toEqual([]);

  // An API key needs no unlock, and manages the tokens of its account.
  const keyed = await world.sdkOf(ann);
  expect((await pay(keyed, 10_000)).status).toBe("signed");
  const far = await keyed.addAccessToken({
    label: "Far",
    scope: ["openid"],
    ipRestrict: ["10.0.0.1"],
  });
  expect((await failure(bitgoClient(url, { accessToken: far.token }).me())).status).toBe(403);
  expect((await keyed.listAccessTokens()).map(({ label }) => label)).toEqual(["Far", "Payouts"]);
  expect((await owner.get("keys")).keys.filter((key) => key.token === "lasting")).toHaveLength(2);
  await keyed.removeAccessToken({ label: "Payouts" });
  await keyed.removeAccessToken({ id: far.id });
  expect(await keyed.listAccessTokens()).toEqual([]);
  expect((await failure(bot.me())).status).toBe(401);
});
