import { createHmac, randomBytes, sign } from "node:crypto";
import { SECOND } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import type { SendContext } from "./channel.ts";

const SECRET_PREFIX = "whsec_";

export function newWebhookSecret(): string {
  return SECRET_PREFIX + randomBytes(32).toString("base64");
}

const keyOf = (secret: string): Buffer => Buffer.from(secret.slice(SECRET_PREFIX.length), "base64");

export function parseWebhookSecret(text: string): string {
  const key = keyOf(text);
  if (text === SECRET_PREFIX + key.toString("base64") && key.length >= 24 && key.length <= 64)
    return text;
  throw new SetupError("it must be whsec_ followed by 24 to 64 random bytes in base64");
}

/** BitGo's form. Its key is the secret's text, where Standard Webhooks' is the decoded bytes. */
export function bodySignature(secret: string, body: string): string {
  return createHmac("sha256", secret).update(body).digest("hex");
}

export function signatureHeaders(
  id: string,
  body: string,
  { now, secrets, signingKey }: SendContext,
): Record<string, string> {
  const timestamp = String(Math.floor(now / SECOND));
  const signed = Buffer.from(`${id}.${timestamp}.${body}`);
  const signatures = [
    ...secrets.map(
      (one) => `v1,${createHmac("sha256", keyOf(one)).update(signed).digest("base64")}`,
    ),
    `v1a,${sign(null, signed, signingKey).toString("base64")}`,
  ];
  const [newest, previous] = secrets;
  return {
    "webhook-id": id,
    "webhook-timestamp": timestamp,
    "webhook-signature": signatures.join(" "),
    ...(newest && { "x-signature-sha256": bodySignature(newest, body) }),
    ...(previous && { "x-signature-sha256-previous": bodySignature(previous, body) }),
  };
}
