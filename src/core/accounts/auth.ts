import { hash } from "node:crypto";
import type { FastifyRequest } from "fastify";
import { type Access, accessOf, lowestRole, ROLES, type Scope } from "../http/access.ts";
import { outerRequestOf } from "../http/own-api.ts";
import { Refusal } from "../http/refusal.ts";
import type { Server } from "../http/server.ts";
import { inRanges } from "../net/address.ts";
import { type AccountParts, findOwner, requireEnabled } from "./accounts.ts";
import { type Account, type Caller, type Key, keyOf } from "./caller.ts";
import { allowedIpsOf, KEY_PREFIX, scopesOf, selectValidKeys, TOKEN_PREFIX } from "./keys.ts";
import { addRequestSigning, expectSignature } from "./request-signing.ts";
import {
  DEVICE_PREFIX,
  type DeviceToken,
  findSession,
  isShellToken,
  readDeviceToken,
} from "./tokens.ts";

const callers = new WeakMap<FastifyRequest, Caller>();
const ownerless = new WeakSet<FastifyRequest>();

const bearerOf = ({ headers }: FastifyRequest): string | undefined =>
  /^Bearer +(\S+)$/i.exec(headers.authorization ?? "")?.[1];

/** Who sent this request. Only for the handler of a route that is not public. */
export function callerOf(request: FastifyRequest): Caller {
  const caller = callers.get(request);
  if (!caller) throw new Error("a public route asked for its caller");
  return caller;
}

/** Undefined only for the shell of a tower without an owner, on a route that allows that. */
export function callerIfAny(request: FastifyRequest): Caller | undefined {
  return ownerless.has(request) ? undefined : callerOf(request);
}

/** Authenticates and authorises each request, before its body is read. */
export function addAuth(api: Server, parts: AccountParts): void {
  api.addHook("onRequest", (request) => checkAccess(request, parts));
  addRequestSigning(api, parts);
}

/** Refuses a caller who may not use the route. An open stream repeats it, to see a revocation. */
export async function checkAccess(request: FastifyRequest, parts: AccountParts): Promise<void> {
  const access = accessOf(request.routeOptions.schema);
  if (access === "public") return noteSigningToken(request, parts);
  if (!access) throw new Error("the route does not say who may call it");
  const outer = outerRequestOf(request);
  const inherited = outer && callers.get(outer);
  if (inherited) {
    authorise(inherited, access);
    return void callers.set(request, inherited);
  }
  const isShell =
    access.ownerless && isShellToken(parts.secret, bearerOf(request) ?? "", parts.clock.now());
  if (isShell && !(await findOwner(parts.store.db))) return void ownerless.add(request);
  const { accountId, credential } = await authenticate(request, parts);
  const account = await parts.store.db
    .selectFrom("accounts")
    .selectAll()
    .where("id", "=", accountId)
    .executeTakeFirstOrThrow();
  requireEnabled(account);
  const key = "key" in credential ? credential.key : undefined;
  const via = key ? ` (key ${key.id})` : "shell" in credential ? " (the shell)" : "";
  const actor = account.email + via;
  const caller = {
    account,
    credential,
    actor,
    ...(await resolveWorkspace(request, parts, account, key)),
  };
  authorise(caller, access);
  callers.set(request, caller);
}

/** Finds an API key from the key itself, its SHA-256 (for a signed request) or a device's token. */
async function findKey(
  request: FastifyRequest,
  { store, secret, clock }: AccountParts,
  given: string,
): Promise<{ key: Key; device?: DeviceToken | undefined }> {
  const keys = selectValidKeys(store.db, clock.now());
  if (given.startsWith(DEVICE_PREFIX)) {
    const device = readDeviceToken(secret, given, clock.now());
    const key = device && (await keys.where("id", "=", device.keyId).executeTakeFirst());
    if (key) return { key, device };
    throw new Refusal(401, "The device's token is not valid: expired or revoked.");
  }
  const withDigestOf = (text: string): Promise<Key | undefined> =>
    keys.where("digest", "=", secret.digest(text)).executeTakeFirst();
  const key = await withDigestOf(given);
  const signing = key ? undefined : await withDigestOf(hash("sha256", given));
  // BitGo's SDK sends a token as it is when it adds another, and so do that service's examples.
  if (signing?.token_kind) return { key: signing };
  if (signing) {
    const message =
      "This key only signs requests. Having been sent as it is, it should be rotated.";
    throw new Refusal(401, message, { code: "SIGNATURE_REQUIRED" });
  }
  if (!key) throw new Refusal(401, "The API key is not valid: unknown, revoked or expired.");
  if (key.signing_sealed) expectSignature(request, secret, key);
  return { key };
}

/** BitGo's SDK refuses an unsigned reply to a request that it signed, even from a public route. */
async function noteSigningToken(
  request: FastifyRequest,
  { store, secret, clock }: AccountParts,
): Promise<void> {
  const given = request.headers.hmac && bearerOf(request);
  if (!given) return;
  const keys = selectValidKeys(store.db, clock.now()).where("digest", "=", secret.digest(given));
  const key = await keys.executeTakeFirst();
  if (key?.token_kind) expectSignature(request, secret, key);
}

async function authenticate(
  request: FastifyRequest,
  parts: AccountParts,
): Promise<{ accountId: number; credential: Caller["credential"] }> {
  const { headers, ip } = request;
  const { store, secret, clock } = parts;
  const given = String(headers["x-api-key"] || bearerOf(request) || "");
  if (!given) throw new Refusal(401, "Send an X-API-Key header, or a bearer token.");

  const prefixed = [KEY_PREFIX, DEVICE_PREFIX, TOKEN_PREFIX].some((prefix) =>
    given.startsWith(prefix),
  );
  if (headers["x-api-key"] || prefixed || /^[0-9a-f]{64}$/.test(given)) {
    const credential = await findKey(request, parts, given);
    const allowedIps = allowedIpsOf(credential.key);
    if (allowedIps && !inRanges(ip, allowedIps)) {
      const code = "ADDRESS_NOT_ALLOWED";
      throw new Refusal(403, `This key may not be used from ${ip}.`, { code });
    }
    return { accountId: credential.key.account_id, credential };
  }
  if (isShellToken(secret, given, clock.now())) {
    const owner = await findOwner(store.db);
    if (owner) return { accountId: owner.id, credential: { shell: true } };
    throw new Refusal(401, "The tower has no owner yet. Make one with: belfry account <email>");
  }
  const session = await findSession(store.db, secret, given, clock.now());
  if (!session) throw new Refusal(401, "The session is not valid. Sign in again.");
  return { accountId: session.account_id, credential: { session: session.uid } };
}

/** A key is tied to its workspace. A session may choose any of which its account is a member. */
async function resolveWorkspace(
  { headers, routeOptions }: FastifyRequest,
  { store: { db } }: AccountParts,
  account: Account,
  key: Key | undefined,
): Promise<Pick<Caller, "workspaceId" | "role" | "visibility">> {
  const defaultId = String((key ?? account).workspace_id);
  const given = String(headers["x-workspace-id"] ?? "");
  const asked = given ? String(routeOptions.config.readWorkspaceId?.(given) ?? given) : defaultId;
  const workspaceId = /^\d{1,15}$/.test(asked) && (!key || asked === defaultId) ? Number(asked) : 0;
  const member = await db
    .selectFrom("members")
    .select("role")
    .where("workspace_id", "=", workspaceId)
    .where("account_id", "=", account.id)
    .executeTakeFirst();
  if (!member)
    throw new Refusal(404, "X-Workspace-Id: there is no such workspace", { code: "NO_WORKSPACE" });
  const role = lowestRole(member.role, key?.role) ?? member.role;
  const seesAll = account.is_owner && workspaceId === account.workspace_id && role === "admin";
  return { workspaceId, role, visibility: seesAll ? "all" : workspaceId };
}

/** A session has every scope, and so has a key that names none. */
export function hasScope(caller: Caller, scope: Scope): boolean {
  const key = keyOf(caller);
  return (key && scopesOf(key))?.includes(scope) ?? true;
}

function authorise(caller: Caller, { role, scope }: Exclude<Access, "public">): void {
  if (role === "owner" && caller.visibility !== "all") {
    throw new Refusal(403, "Only the tower's owner may do this.", { code: "ROLE_TOO_LOW" });
  }
  if (role !== "owner" && ROLES.indexOf(caller.role) < ROLES.indexOf(role)) {
    const message = `This takes the role ${role}, and yours is ${caller.role}.`;
    throw new Refusal(403, message, { code: "ROLE_TOO_LOW" });
  }
  const key = keyOf(caller);
  if (!key || scope === "any") return;
  if (scope === "session") {
    const message = "This takes a session's token, not an API key. Sign in with a password.";
    throw new Refusal(403, message, { code: "SESSION_REQUIRED" });
  }
  if (!hasScope(caller, scope)) {
    throw new Refusal(403, `This key lacks the scope ${scope}.`, { code: "SCOPE_MISSING" });
  }
}
