import type { Server } from "../http/server.ts";
import type { AccountParts } from "./accounts.ts";
import { addAuditRoutes } from "./audit-routes.ts";
import { addDeviceRoutes } from "./device-routes.ts";
import { addGuard } from "./guard.ts";
import { addKeyRoutes } from "./key-routes.ts";
import { addLoginRoutes } from "./login-routes.ts";
import { addMemberRoutes } from "./member-routes.ts";
import { pruneNonces } from "./nonces.ts";
import { pruneSessions } from "./sessions.ts";
import { addSignupRoutes, type SignupParts } from "./signup-routes.ts";
import { pruneThrottles } from "./throttle.ts";
import { addTokenRoutes } from "./token-routes.ts";
import { addWaitlistRoutes } from "./waitlist-routes.ts";

export {
  type AccountParts,
  createAccount,
  emailAddress,
  findAccount,
  findOwner,
  resetAccount,
  setupToken,
} from "./accounts.ts";
export { announce, byBelfry, type Doer } from "./announcing.ts";
export { Audit, verifyAudit } from "./audit.ts";
export type { AuditEntry } from "./audit-routes.ts";
export { type Account, type Actor, type Caller, held, seen } from "./caller.ts";
export type { DeviceView } from "./device-routes.ts";
export { announceExposure, exposure, hasGuardedWallets } from "./exposure.ts";
export { admit, callerOf } from "./guard.ts";
export { countKeys, type KeyView } from "./keys.ts";
export type { Me } from "./login-routes.ts";
export type { MemberView } from "./member-routes.ts";
export { hashPassword, newPassword, strongPassword } from "./passwords.ts";
export { shellToken } from "./shell-tokens.ts";
export type { AccountView, FirstWallet } from "./signup-routes.ts";
export { holderOf, type Plan, planOf, TIER_NAMES, TIERS } from "./tiers.ts";

export const accountPruners = [pruneSessions, pruneThrottles, pruneNonces];

/** Adds the routes of accounts, and the guard over every route of `api`. */
export function addAccounts(api: Server, parts: SignupParts): void {
  addGuard(api, parts);
  addSignupRoutes(api, parts);
  addLoginRoutes(api, parts);
  addKeyRoutes(api, parts);
  addMemberRoutes(api, parts);
  addAuditRoutes(api, parts);
  addWaitlistRoutes(api, parts);
}

/** Lets machines pair, and sign in. */
export function addDevices(api: Server, parts: AccountParts & { publicUrl(): string }): void {
  addDeviceRoutes(api, parts);
  addTokenRoutes(api, parts);
}
