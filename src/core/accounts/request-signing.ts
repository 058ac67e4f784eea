// Signed requests, by BitGo's Auth V3, or for an access token also V2. The key is never sent: its
// SHA-256 identifies it, and an HMAC proves that the caller has it.

import { createHmac } from "node:crypto";
import { Readable } from "node:stream";
import type { FastifyRequest } from "fastify";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { Refusal, tooLarge } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import type { Pruner } from "../store/prune.ts";
import { isSameSecret, type Secret } from "../store/secret.ts";
import type { AccountParts } from "./accounts.ts";
import type { Key } from "./caller.ts";

/** How far a signed message's timestamp may be from our clock. */
const MAX_CLOCK_SKEW: Millis = 5 * MINUTE;

/**
 * Refuses a signed message that is stale, or that any instance has accepted before. With a
 * `method` it may come again, but only by the same one.
 */
export async function refuseReplay(
  { store, secret, clock }: AccountParts,
  nonce: string,
  signedAt: Millis,
  method?: string,
): Promise<void> {
  if (!(Math.abs(clock.now() - signedAt) <= MAX_CLOCK_SKEW)) {
    const message = `The timestamp is more than five minutes from the tower's time, ${clock.now()}.`;
    throw new Refusal(401, message, { code: "STALE_TIMESTAMP" });
  }
  const expires_at = Math.ceil(signedAt) + MAX_CLOCK_SKEW;
  await store.write(async ({ db }) => {
    const isNew = (text: string) =>
      db
        .insertInto("nonces")
        .values({ digest: secret.digest(text), expires_at })
        .onConflict((conflict) => conflict.doNothing())
        .returning("expires_at")
        .executeTakeFirst();
    if (method && !(await isNew(`method ${method} ${nonce}`))) return;
    if (await isNew(`nonce ${nonce}`)) return;
    throw new Refusal(401, "This has been sent before. Sign afresh.", { code: "REPLAY" });
  });
}

export const pruneNonces: Pruner = async ({ db }, now) => {
  await db.deleteFrom("pairings").where("expires_at", "<", now).execute();
  // Another instance's clock may be behind ours.
  const old = db.deleteFrom("nonces").where("expires_at", "<", now - MAX_CLOCK_SKEW);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};

const signers = new WeakMap<FastifyRequest, { apiKey: string; isV2: boolean }>();

/** Marks a request as needing an HMAC by this key. Its reply is signed too. */
export function expectSignature(request: FastifyRequest, secret: Secret, key: Key): void {
  const isV2 = key.token_kind !== null && request.headers["bitgo-auth-version"] !== "3.0";
  signers.set(request, { apiKey: secret.unseal("api_keys.signing_sealed", key), isV2 });
}

/**
 * V2 signs `time|path|body` of a request, and `time|path|status|body` of a reply. Unless these are
 * refused, the signature of any reply, even of a refusal, would pass for that of a request.
 */
function readsAsReply(timestamp: string, url: string, body: Buffer[]): boolean {
  const opening = Buffer.concat(body, 4).toString("latin1");
  return !/^\d+$/.test(timestamp) || url.includes("|") || /^\d{3}\|/.test(opening);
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
    const signer = signers.get(request);
    if (!signer) return payload;
    const { apiKey, isV2 } = signer;
    const { method, url, headers, routeOptions } = request;
    const { "auth-timestamp": timestamp = "", "bitgo-auth-version": version, hmac = "" } = headers;
    const code = "BAD_SIGNATURE";
    if (!isV2 && version !== "3.0")
      throw new Refusal(401, "BitGo-Auth-Version: must be 3.0", { code });
    const body = await readBody(payload, routeOptions.bodyLimit);
    const time = String(timestamp);
    const expected = hmacOf(apiKey, isV2 ? [time, url] : [method, time, "3.0", url], body);
    if (!isSameSecret(String(hmac), expected) || (isV2 && readsAsReply(time, url, body))) {
      throw new Refusal(401, "HMAC: it does not match this request", { code });
    }
    // V2's clients expect to send the same request twice in a millisecond. But it does not sign the
    // method, so a GET that was overheard must not come back as a DELETE.
    await refuseReplay(parts, expected, Number(time), isV2 ? method : undefined);
    return Readable.from(body);
  });

  api.addHook("onSend", async (request, reply, payload) => {
    const signer = signers.get(request);
    if (signer && (typeof payload === "string" || Buffer.isBuffer(payload))) {
      const timestamp = parts.clock.now();
      const fields = [timestamp, request.url, reply.statusCode];
      const signed = signer.isV2 ? fields : [request.method, ...fields];
      reply.headers({ timestamp, hmac: hmacOf(signer.apiKey, signed, [payload]) });
    }
    return payload;
  });
}
