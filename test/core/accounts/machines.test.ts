import { generateKeyPairSync, sign } from "node:crypto";
import { calculateRequestHeaders, calculateRequestHMAC, verifyResponse } from "@bitgo/sdk-hmac";
import { expect, test } from "vitest";
import { MINUTE } from "../../../src/lib/clock.ts";
import { Client, claim, withKey } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { COSIGNING } from "../../../testkit/guarded.ts";
import { startTower } from "../../../testkit/tower.ts";

test("a device pairs once, signs in by Ed25519 within its limits, and is revoked at once", async () => {
  const world = await startTower({ ...COSIGNING, settled: false });
  const [owner, stranger] = [await claim(world), new Client(world)];
  const { publicKey, privateKey } = generateKeyPairSync("ed25519");
  const pair = (code) =>
    stranger.call("POST", "devices/pair", {
      code,
      publicKey: publicKey.export({ format: "jwk" }).x,
      name: "Till",
    });

  const stale = await owner.post("devices/pairings");
  world.clock.advance(5 * MINUTE);
  expect((await pair(stale.code)).status).toBe(401);
  const { qrData } = await owner.post("devices/pairings", { role: "spender" });
  expect(JSON.parse(qrData).url).toBe(`${world.url}/api/devices/pair`);
  const pairings = await Promise.all([1, 2, 3].map(() => pair(JSON.parse(qrData).code)));
  expect(pairings.map(({ status }) => status).sort()).toEqual([201, 401, 401]);
  const device = pairings.find(({ status }) => status === 201).body;

  const { time } = await stranger.get("auth/time");
  function signIn(nonce, timestamp = time, key = privateKey) {
    const data = JSON.stringify({
      client_type: "device",
      client_id: device.clientId,
      timestamp,
      nonce,
    });
    return stranger.call("POST", "auth/access-token", {
      data,
      signature: sign(null, Buffer.from(data), key).toString("base64"),
    });
  }
  const bearing = ({ body }) => new Client(world, { authorization: `Bearer ${body.accessToken}` });
  const till = bearing(await signIn("first nonce"));
  expect((await signIn("first nonce")).body.code).toBe("REPLAY");
  expect((await signIn("in seconds", Math.floor(time / 1000))).status).toBe(200);
  for (const off of [-6, 6])
    expect((await signIn("untimely", time + off * MINUTE)).body.code).toBe("STALE_TIMESTAMP");
  expect((await signIn("a forgery", time, generateKeyPairSync("ed25519").privateKey)).status).toBe(
    401,
  );

  expect(await till.post("auth/introspect")).toMatchObject({
    active: true,
    subjectType: "device",
    email: owner.email,
    role: "spender",
    expiresAt: time + 30 * MINUTE,
  });
  await till.post("cosigner/freeze");
  for (const path of ["cosigner/unfreeze", "keys", "keys/rotate", "devices/pairings", "accounts"])
    expect((await till.call("POST", path)).status, path).toBe(403);
  const forged = new Client(world, {
    authorization: till.headers.authorization.replace(/\.\d+\./, ".1."),
  });
  expect((await forged.call("GET", "me")).status).toBe(401);

  world.clock.advance(30 * MINUTE);
  expect((await till.call("GET", "me")).status).toBe(401);
  const again = bearing(await signIn("third nonce", world.clock.now()));
  expect((await again.get("devices")).devices).toMatchObject([{ name: "Till", revokedAt: null }]);
  await owner.ok("DELETE", `devices/${device.id}`);
  expect((await again.call("POST", "auth/introspect")).status).toBe(401);
  expect((await signIn("fourth nonce", world.clock.now())).status).toBe(401);
});

test("a signing key speaks Auth V3 as @bitgo/sdk-hmac does, and nothing else", async () => {
  const world = await startTower({ clock: new TestClock(Date.now()), settled: false });
  const owner = await claim(world);
  const { apiKey: token } = await owner.post("keys", { signed: true });

  function signed(method, path, text = "", at = undefined) {
    const terms = {
      url: `${world.url}/api/${path}`,
      text,
      token,
      method: method.toLowerCase(),
      authVersion: 3,
    };
    const made = calculateRequestHeaders(terms);
    const [timestamp, hmac] = at
      ? [at, calculateRequestHMAC({ ...terms, timestamp: at })]
      : [made.timestamp, made.hmac];
    const headers = {
      authorization: `Bearer ${made.tokenHash}`,
      "auth-timestamp": timestamp,
      "bitgo-auth-version": "3.0",
      hmac,
    };
    return async ({ url = terms.url, body = text || undefined, ...more } = {}) => {
      const reply = await fetch(url, {
        method,
        body,
        headers: { "content-type": "application/json", ...headers, ...more },
      });
      const answer = {
        statusCode: reply.status,
        text: await reply.text(),
        timestamp: reply.headers.get("timestamp"),
        hmac: reply.headers.get("hmac"),
      };
      return {
        status: reply.status,
        body: JSON.parse(answer.text),
        ...verifyResponse({ ...terms, url, ...answer }),
      };
    };
  }
  expect(await signed("GET", "keys?limit=1")()).toMatchObject({
    status: 200,
    body: { keys: [{ signed: true }] },
    isValid: true,
    isInResponseValidityWindow: true,
  });

  const make = signed("POST", "keys", '{ "name": "Zoë" }');
  for (const tampered of [
    { body: '{"name":"Eve"}' },
    { url: `${world.url}/api/keys/rotate` },
    { "bitgo-auth-version": "2.0" },
    { hmac: "" },
  ]) {
    expect(await make(tampered)).toMatchObject({
      status: 401,
      body: { code: "BAD_SIGNATURE" },
      isValid: true,
    });
  }
  const replies = await Promise.all([make(), make(), make()]);
  expect(replies.map(({ status, body }) => body.code ?? status).sort()).toEqual([
    201,
    "REPLAY",
    "REPLAY",
  ]);
  await world.stop();
  await world.start({ port: Number(new URL(world.url).port) });
  expect((await make()).body.code).toBe("REPLAY");

  const now = world.clock.now();
  expect((await signed("GET", "me", "", now - 5 * MINUTE)()).status).toBe(200);
  for (const at of [now - 5 * MINUTE - 1, now + 5 * MINUTE + 1])
    expect((await signed("GET", "me", "", at)()).body.code).toBe("STALE_TIMESTAMP");
  const child = replies.find(({ status }) => status === 201).body.apiKey;
  for (const key of [token, child])
    expect((await withKey(world, key).call("GET", "me")).body.code).toBe("SIGNATURE_REQUIRED");
  expect((await signed("POST", "keys", '{"signed":false}')()).status).toBe(403);
  const rotated = await signed("POST", "keys/rotate")();
  expect((await withKey(world, rotated.body.apiKey).call("GET", "me")).status).toBe(401);
});
