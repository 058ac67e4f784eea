import { hash, randomBytes } from "node:crypto";
import { z } from "zod";
import type { Millis } from "../../lib/clock.ts";
import { ROLES, SCOPES, type Scope } from "../http/access.ts";
import { time } from "../http/fields.ts";
import { Refusal } from "../http/refusal.ts";
import { parseColumn } from "../store/columns.ts";
import type { Secret } from "../store/secret.ts";
import type { Db, Tx } from "../store/store.ts";
import type { Account, Key } from "./caller.ts";
import type { Tier } from "./tables.ts";
import { holderOf, planOf } from "./tiers.ts";

/** The same as 0watch's, because its clients check for it. */
export const KEY_PREFIX = "owk_";

/** BitGo's SDK signs its requests with a token that begins so. */
export const TOKEN_PREFIX = "v2x";

const scopeList = z.array(z.enum(SCOPES));
const ipList = z.array(z.string());

/** Null if the key has every scope. */
export function scopesOf({ scopes }: Key): Scope[] | null {
  return scopes === null ? null : parseColumn(scopeList, scopes, "api_keys.scopes");
}

/** Null if the key may be used from anywhere. */
export function allowedIpsOf({ allowed_ips }: Key): string[] | null {
  return allowed_ips === null ? null : parseColumn(ipList, allowed_ips, "api_keys.allowed_ips");
}

export const keyView = z.object({
  id: z.int(),
  accountId: z.string(),
  ownerEmail: z.string(),
  tier: z.string(),
  createdAt: time,
});

export const listedKeyView = keyView.extend({
  workspaceId: z.int(),
  name: z.string().nullable(),
  prefix: z.string().describe("How the key begins"),
  scopes: scopeList.nullable(),
  allowedIps: ipList.nullable(),
  expiresAt: time.nullable(),
  revokedAt: time.nullable(),
  signed: z.boolean().describe("Its requests have to be signed, by BitGo's Auth V3"),
  token: z.enum(["login", "lasting"]).optional().describe("Present for an access token"),
});

export type KeyView = z.infer<typeof listedKeyView>;

export function viewKey(key: Key, accountId: string, tier: Tier): KeyView {
  return {
    id: key.id,
    accountId,
    ownerEmail: key.owner_email,
    tier,
    createdAt: key.created_at,
    workspaceId: key.workspace_id,
    name: key.name,
    prefix: key.prefix,
    scopes: scopesOf(key),
    allowedIps: allowedIpsOf(key),
    expiresAt: key.expires_at,
    revokedAt: key.revoked_at,
    signed: key.signing_sealed !== null && !key.token_kind,
    ...(key.token_kind && { token: key.token_kind }),
  };
}

/** The columns of `api_keys` that whoever asks for a key decides. */
export const keySettingsSchema = z.object({
  workspace_id: z.number(),
  name: z.string().nullable(),
  owner_email: z.string(),
  scopes: z.string().nullable(),
  allowed_ips: z.string().nullable(),
  expires_at: z.number().nullable(),
  role: z.enum(ROLES).nullable(),
});

export type KeySettings = Partial<z.infer<typeof keySettingsSchema>> & {
  signed?: boolean;
  token_kind?: Key["token_kind"];
};

/** Stores the key's digest. One that can sign is also stored encrypted, to check its HMACs. */
export async function insertKey(
  tx: Tx,
  { secret, now }: { secret: Secret; now: Millis },
  account: Account,
  { signed: mustSign, ...settings }: KeySettings,
): Promise<{ apiKey: string; row: Key }> {
  const apiKey = settings.token_kind
    ? TOKEN_PREFIX + randomBytes(32).toString("hex")
    : KEY_PREFIX + randomBytes(24).toString("hex");
  const signed = mustSign || settings.token_kind;
  const digest = secret.digest(signed ? hash("sha256", apiKey) : apiKey);
  const row = await tx.db
    .insertInto("api_keys")
    .values({
      workspace_id: account.workspace_id,
      owner_email: account.email,
      ...settings,
      account_id: account.id,
      digest,
      signing_sealed: signed ? secret.seal("api_keys.signing_sealed", { digest }, apiKey) : null,
      prefix: apiKey.slice(0, 10),
      created_at: now,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  return { apiKey, row };
}

export async function issueKey(
  tx: Tx,
  parts: { secret: Secret; now: Millis },
  account: Account,
  settings: KeySettings = {},
): Promise<{ apiKey: string; key: KeyView }> {
  const { apiKey, row } = await insertKey(tx, parts, account, settings);
  const { tier } = planOf(await holderOf(tx.db, row.workspace_id), parts.now);
  return { apiKey, key: viewKey(row, account.public_id, tier) };
}

const MAX_KEYS = 100;

export async function requireRoomForKey(db: Db, accountId: number, now: Millis): Promise<void> {
  if ((await countKeys(db, accountId, now)) < MAX_KEYS) return;
  throw new Refusal(409, `An account may have ${MAX_KEYS} keys. Revoke one first.`);
}

export function selectValidKeys(db: Db, now: Millis) {
  return db
    .selectFrom("api_keys")
    .selectAll()
    .where("revoked_at", "is", null)
    .where((eb) => eb.or([eb("expires_at", "is", null), eb("expires_at", ">", now)]));
}

export async function countKeys(db: Db, accountId: number, now: Millis): Promise<number> {
  const keys = await selectValidKeys(db, now).where("account_id", "=", accountId).execute();
  return keys.filter(({ token_kind }) => token_kind !== "login").length;
}

/** Returns how many keys were revoked. */
export async function revokeKeys(
  tx: Tx,
  which: Partial<Pick<Key, "id" | "account_id" | "workspace_id">>,
  now: Millis,
): Promise<number> {
  const { numUpdatedRows } = await tx.db
    .updateTable("api_keys")
    .set({ revoked_at: now })
    .where("revoked_at", "is", null)
    .where((eb) => eb.and(which))
    .executeTakeFirstOrThrow();
  return Number(numUpdatedRows);
}
