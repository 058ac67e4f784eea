import { text } from "node:stream/consumers";
import type { ZodType } from "zod";
import {
  Audit,
  countKeys,
  createAccount,
  emailAddress,
  findAccount,
  findOwner,
  hashesOf,
  newPassword,
  resetAccount,
  strongPassword,
} from "../core/accounts/index.ts";
import { describeLocation, visit } from "../core/store/open.ts";
import { loadSecret } from "../core/store/secret-check.ts";
import { systemClock as clock } from "../lib/clock.ts";
import { SetupError } from "../lib/errors.ts";
import type { Data } from "./places.ts";

const actor = "the shell";

export interface AccountOptions {
  passwordStdin?: boolean;
  revokeKeys?: boolean;
}

function checked(schema: ZodType<string>, what: string, given: string): string {
  const { data, error } = schema.safeParse(given);
  if (error) throw new SetupError(`The ${what} ${error.issues[0]?.message}.`);
  return data;
}

/** Creates or resets an account. On a tower without an owner, a new account becomes the owner. */
export async function account(data: Data, given: string, options: AccountOptions): Promise<void> {
  const { passwordStdin = false, revokeKeys = false } = options;
  const email = checked(emailAddress, "account's name", given);
  const password = passwordStdin
    ? checked(strongPassword, "password", (await text(process.stdin)).replace(/\r?\n$/, ""))
    : newPassword();
  const hashes = await hashesOf(email, password);
  const lines = await visit(data, async (store) => {
    const secret = await loadSecret(store, data.folder, data.secretKey);
    const parts = { secret, clock, audit: new Audit({ secret, clock }) };
    return store.write(async (tx) => {
      const known = await findAccount(tx.db, email);
      if (!known) {
        const owner = !(await findOwner(tx.db));
        const made = await createAccount(tx, parts, {
          email,
          ...hashes,
          owner,
          actor,
          withKey: true,
        });
        const description = owner
          ? "the tower's owner, who sees everything"
          : "with a workspace of its own";
        return [
          `Made ${email}, ${description}, in ${describeLocation(data)}.`,
          `API key: ${made.firstKey?.apiKey}`,
        ];
      }
      await resetAccount(tx, parts, known, { ...hashes, revokeKeys, actor });
      const keys = await countKeys(tx.db, known.id, clock.now());
      return [
        `Reset ${email}: it has a new password, no TOTP and no sessions.`,
        keys > 0
          ? `Its ${keys} API key(s) still work. After a break-in, add --revoke-keys.`
          : "It has no API keys.",
      ];
    });
  });
  console.log([...lines, ...(passwordStdin ? [] : [`Password: ${password}`])].join("\n"));
}
