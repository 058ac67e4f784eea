// BitGo's Auth V3. The key never travels: its SHA-256 names it, and an HMAC proves it.
import { createHmac } from "node:crypto";
import { Readable } from "node:stream";
import type { FastifyRequest } from "fastify";
import { Refusal, tooLarge } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import { isSameSecret } from "../store/secret.ts";
import type { AccountParts } from "./accounts.ts";
import { acceptOnce } from "./nonces.ts";

const signers = new WeakMap<FastifyRequest, string>();

/** From here on the request gets nowhere without an HMAC by this key, and its reply has one. */
export function expectSignature(request: FastifyRequest, apiKey: string): void {
  signers.set(request, apiKey);
}

function hmacOf(apiKey: string, fields: (string | number)[], body: (Buffer | string)[]): string {
  const hmac = createHmac("sha256", apiKey).update(`${fields.join("|")}|`);
  for (const chunk of body) hmac.update(chunk);
  return hmac.digest("hex");
}

async function drain(payload: Readable, limit: number): Promise<Buffer[]> {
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
    const apiKey = signers.get(request);
    if (!apiKey) return payload;
    const { method, url, headers, routeOptions } = request;
    const { "auth-timestamp": timestamp = "", "bitgo-auth-version": version, hmac = "" } = headers;
    const code = "BAD_SIGNATURE";
    if (version !== "3.0") throw new Refusal(401, "BitGo-Auth-Version: must be 3.0", { code });
    const body = await drain(payload, routeOptions.bodyLimit);
    const expected = hmacOf(apiKey, [method, String(timestamp), version, url], body);
    if (!isSameSecret(String(hmac), expected)) {
      throw new Refusal(401, "HMAC: it does not match this request", { code });
    }
    await acceptOnce(parts, expected, Number(timestamp));
    return Readable.from(body);
  });

  api.addHook("onSend", async (request, reply, payload) => {
    const apiKey = signers.get(request);
    if (apiKey && (typeof payload === "string" || Buffer.isBuffer(payload))) {
      const timestamp = parts.clock.now();
      const fields = [request.method, timestamp, request.url, reply.statusCode];
      reply.headers({ timestamp, hmac: hmacOf(apiKey, fields, [payload]) });
    }
    return payload;
  });
}
