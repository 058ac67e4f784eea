// Signed requests, by BitGo's Auth V3. The API key is never sent: its SHA-256 identifies it, and an
// HMAC proves that the caller has it.

import { createHmac } from "node:crypto";
import { Readable } from "node:stream";
import type { FastifyRequest } from "fastify";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { Refusal, tooLarge } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import type { Pruner } from "../store/prune.ts";
import { isSameSecret } from "../store/secret.ts";
import type { AccountParts } from "./accounts.ts";

/** How far a signed message's timestamp may be from our clock. */
const MAX_CLOCK_SKEW: Millis = 5 * MINUTE;

/** Refuses a signed message that is stale, or that any instance has accepted before. */
export async function refuseReplay(
  { store, secret, clock }: AccountParts,
  nonce: string,
  signedAt: Millis,
): Promise<void> {
  if (!(Math.abs(clock.now() - signedAt) <= MAX_CLOCK_SKEW)) {
    const message = `The timestamp is more than five minutes from the tower's time, ${clock.now()}.`;
    throw new Refusal(401, message, { code: "STALE_TIMESTAMP" });
  }
  const row = {
    digest: secret.digest(`nonce ${nonce}`),
    expires_at: Math.ceil(signedAt) + MAX_CLOCK_SKEW,
  };
  const added = await store.write(({ db }) =>
    db
      .insertInto("nonces")
      .values(row)
      .onConflict((conflict) => conflict.doNothing())
      .returning("expires_at")
      .executeTakeFirst(),
  );
  if (!added) throw new Refusal(401, "This has been sent before. Sign afresh.", { code: "REPLAY" });
}

export const pruneNonces: Pruner = async ({ db }, now) => {
  await db.deleteFrom("pairings").where("expires_at", "<", now).execute();
  // Another instance's clock may be behind ours.
  const old = db.deleteFrom("nonces").where("expires_at", "<", now - MAX_CLOCK_SKEW);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};

const signingKeys = new WeakMap<FastifyRequest, string>();

/** Marks a request as needing an HMAC by this key. Its reply is signed too. */
export function expectSignature(request: FastifyRequest, apiKey: string): void {
  signingKeys.set(request, apiKey);
}

function hmacOf(apiKey: string, fields: (string | number)[], body: (Buffer | string)[]): string {
  const hmac = createHmac("sha256", apiKey).update(`${fields.join("|")}|`);
  for (const chunk of body) hmac.update(chunk);
  return hmac.digest("hex");
}

async function readBody(payload: Readable, limit: number): Promise<Buffer[]> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of payload.iterator({ destroyOnReturn: false })) {
    length += chunk.length;
    if (length > limit) throw tooLarge(limit);
    chunks.push(chunk);
  }
  return chunks;
}

export function addRequestSigning(api: Server, parts: AccountParts): void {
  api.addHook("preParsing", async (request, _, payload) => {
    const apiKey = signingKeys.get(request);
    if (!apiKey) return payload;
    const { method, url, headers, routeOptions } = request;
    const { "auth-timestamp": timestamp = "", "bitgo-auth-version": version, hmac = "" } = headers;
    const code = "BAD_SIGNATURE";
    if (version !== "3.0") throw new Refusal(401, "BitGo-Auth-Version: must be 3.0", { code });
    const body = await readBody(payload, routeOptions.bodyLimit);
    const expected = hmacOf(apiKey, [method, String(timestamp), version, url], body);
    if (!isSameSecret(String(hmac), expected)) {
      throw new Refusal(401, "HMAC: it does not match this request", { code });
    }
    await refuseReplay(parts, expected, Number(timestamp));
    return Readable.from(body);
  });

  api.addHook("onSend", async (request, reply, payload) => {
    const apiKey = signingKeys.get(request);
    if (apiKey && (typeof payload === "string" || Buffer.isBuffer(payload))) {
      const timestamp = parts.clock.now();
      const fields = [request.method, timestamp, request.url, reply.statusCode];
      reply.headers({ timestamp, hmac: hmacOf(apiKey, fields, [payload]) });
    }
    return payload;
  });
}
