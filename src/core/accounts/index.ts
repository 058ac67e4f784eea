import type { Feature } from "../feature.ts";
import { addAccessTokenRoutes } from "./access-token-routes.ts";
import { pruneTokens } from "./access-tokens.ts";
import { addAccountRoutes } from "./account-routes.ts";
import type { ExposureParts } from "./announcing.ts";
import { addAuditRoutes } from "./audit-routes.ts";
import { addAuth } from "./auth.ts";
import { addDeviceRoutes, addTokenRoutes } from "./device-routes.ts";
import { addKeyRoutes } from "./key-routes.ts";
import { addLoginRoutes } from "./login-routes.ts";
import { addMemberRoutes } from "./member-routes.ts";
import { pruneNonces } from "./request-signing.ts";
import { addSignupRoutes, addWaitlistRoutes, type SignupParts } from "./signup-routes.ts";
import { pruneThrottles } from "./throttle.ts";
import { pruneSessions } from "./tokens.ts";

export type { AccessTokenView, IssuedToken } from "./access-token-routes.ts";
export {
  chargeToken,
  refundTokens,
  requireFullUnlock,
  TOKEN_SCOPES,
  tokenOf,
} from "./access-tokens.ts";
export type { AccountView } from "./account-routes.ts";
export {
  type AccountParts,
  createAccount,
  emailAddress,
  findAccount,
  findOwner,
  resetAccount,
  setupToken,
} from "./accounts.ts";
export {
  announce,
  announceExposure,
  belfryActor,
  channelsOf,
  type ExposureParts,
  exposureEvent,
  type WorkspaceActor,
} from "./announcing.ts";
export { Audit, verifyAudit } from "./audit.ts";
export type { AuditEntry } from "./audit-routes.ts";
export { callerIfAny, callerOf, checkAccess, hasScope } from "./auth.ts";
export { type Account, type Actor, type Caller, held, seen } from "./caller.ts";
export { requireCode, totpField } from "./credentials.ts";
export type { DeviceView, TokenView } from "./device-routes.ts";
export { countKeys, type KeyView } from "./keys.ts";
export type { Me } from "./login-routes.ts";
export type { MemberView } from "./member-routes.ts";
export { hashesOf, hashPassword, newPassword, strongPassword } from "./passwords.ts";
export type { FirstWallet } from "./signup-routes.ts";
export {
  holderOf,
  type PaidPlan,
  type Plan,
  planOf,
  setPaidPlan,
  setTier,
  TIER_NAMES,
  TIERS,
} from "./tiers.ts";
export { shellToken } from "./tokens.ts";

/** Accounts, and the access check on every route of `/api`. With a co-signer, machines can pair too. */
export function accounts(
  parts: SignupParts & ExposureParts & { publicUrl(): string; cosigner?: object | undefined },
): Feature {
  return {
    name: "accounts",
    routes(api) {
      addAuth(api, parts);
      addSignupRoutes(api, parts);
      addAccountRoutes(api, parts);
      addLoginRoutes(api, parts);
      addKeyRoutes(api, parts);
      addMemberRoutes(api, parts);
      addAuditRoutes(api, parts);
      addWaitlistRoutes(api, parts);
      if (!parts.cosigner) return;
      addAccessTokenRoutes(api, parts);
      addDeviceRoutes(api, parts);
      addTokenRoutes(api, parts);
    },
    pruners: [pruneSessions, pruneThrottles, pruneNonces, pruneTokens],
  };
}
