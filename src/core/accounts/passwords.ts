import { createHmac, randomBytes } from "node:crypto";
import { z } from "zod";
import { SECOND } from "../../lib/clock.ts";
import { expecting } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";

const MAX_QUEUED_HASHES = 100;

/** The same rule as 0watch's. */
export const strongPassword = z
  .string(expecting("a string"))
  .min(10, "must be at least 10 characters")
  .max(256, "must be at most 256 characters")
  .refine(
    (given) => [/\p{Lu}/u, /\p{Ll}/u, /\d/].every((kind) => kind.test(given)),
    "must hold an upper-case letter, a lower-case letter and a digit",
  );

export function newPassword(): string {
  for (;;) {
    const password = randomBytes(15).toString("base64url");
    if (strongPassword.safeParse(password).success) return password;
  }
}

let queue: Promise<unknown> = Promise.resolve();
let waiting = 0;

/** One hash at a time: Argon2 shares libuv's threads with the disk writes that alerts wait for. */
async function withArgon2<T>(
  work: (argon2: typeof import("@node-rs/argon2")) => Promise<T>,
): Promise<T> {
  if (waiting >= MAX_QUEUED_HASHES) {
    throw new Refusal(429, "Too many people are signing in. Try again.", {
      retryAfter: 5 * SECOND,
    });
  }
  waiting++;
  const result = queue.then(async () => work(await import("@node-rs/argon2")));
  queue = Promise.allSettled([result]).then(() => waiting--);
  return result;
}

/** Argon2id with 19 MiB and two passes, which are the library's defaults and OWASP's. */
export function hashPassword(password: string): Promise<string> {
  return withArgon2(({ hash }) => hash(password.normalize("NFC")));
}

/** BitGo's SDK signs in with this HMAC in place of the password, so it is kept just as hard to guess. */
export function hashPasswordHmac(email: string, password: string): Promise<string> {
  return hashPassword(createHmac("sha256", email).update(password).digest("hex"));
}

/** All that is stored of an account's password. */
export interface PasswordHashes {
  passwordHash: string;
  hmacHash?: string | undefined;
}

export async function hashesOf(email: string, password: string): Promise<PasswordHashes> {
  const passwordHash = await hashPassword(password);
  return { passwordHash, hmacHash: await hashPasswordHmac(email, password) };
}

/** Takes just as long for an unknown account, so that timing does not reveal who has one. */
export async function verifyPassword(
  password: string,
  stored: string | undefined,
): Promise<boolean> {
  if (stored === undefined) return hashPassword(password).then(() => false);
  return withArgon2(({ verify }) => verify(stored, password.normalize("NFC")));
}
