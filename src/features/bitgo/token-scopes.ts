// BitGo's scopes, as Belfry's scopes and the highest role that a token may use.
import type { AccessTokenView } from "../../core/accounts/index.ts";
import { ROLES, type Role, type Scope } from "../../core/http/access.ts";
import { invalid } from "./errors.ts";

interface Grant {
  role: Role;
  scopes: Scope[];
}

const VIEW: Scope[] = ["cosigner:read", "wallets:read", "webhooks:read", "members:read"];
/** Handing out an address, and freezing, take `cosigner:write`. The role keeps the rules out of reach. */
const USE: Scope[] = [...VIEW, "cosigner:write", "wallets:write"];
const OVERSEE: Scope[] = [...VIEW, "audit:read"];

const GRANTS: Record<string, Grant> = {
  openid: { role: "viewer", scopes: [] },
  profile: { role: "viewer", scopes: [] },
  user_manage: { role: "viewer", scopes: ["keys:read", "keys:write"] },
  enterprise_view_all: { role: "viewer", scopes: OVERSEE },
  enterprise_manage_all: { role: "admin", scopes: [...OVERSEE, ...USE, "members:write"] },
  wallet_view_all: { role: "viewer", scopes: VIEW },
  wallet_edit_all: { role: "spender", scopes: USE },
  wallet_freeze_all: { role: "spender", scopes: USE },
  wallet_spend_all: { role: "spender", scopes: [...USE, "spends:write"] },
  wallet_approve_all: { role: "spender", scopes: [...VIEW, "approvals:write"] },
  pending_approval_update: { role: "spender", scopes: [...VIEW, "approvals:write"] },
  wallet_create: { role: "admin", scopes: USE },
  wallet_manage_all: { role: "admin", scopes: [...USE, "webhooks:write"] },
};

/** These are for what Belfry does not serve, so they are accepted and grant nothing. */
const IDLE =
  /^(openid_enterprises|crypto_compare|metamask_institutional|portfolio_view|trade_\w+|settlement_network_\w+|wallet_stake(_\w+)?|third_party_user_lookup)$/;

function grantsOf(given: string, enterpriseId: string): Grant[] {
  if (given === "all") return Object.values(GRANTS);
  if (IDLE.test(given)) return [];
  // A token works in one enterprise, so that enterprise's wallets are all of them.
  const name = given.replace(new RegExp(`_enterprise(:${enterpriseId})?$`), "_all");
  if (Object.hasOwn(GRANTS, name)) return [GRANTS[name] as Grant];
  const [kind] = given.split(":");
  throw invalid(
    Object.hasOwn(GRANTS, `${kind}_all`)
      ? `scope: a token cannot be limited to one wallet. Use ${kind}_all, and rules on the wallets`
      : `scope: ${given} is not known. Use ${Object.keys(GRANTS).join(", ")} or all`,
  );
}

export function grantOf(names: string[], enterpriseId: string): Grant {
  const grants = names.flatMap((name) => grantsOf(name, enterpriseId));
  return {
    role: ROLES.findLast((role) => grants.some((grant) => grant.role === role)) ?? "viewer",
    scopes: [...new Set(grants.flatMap(({ scopes }) => scopes))],
  };
}

/** All that a token may do, which can be more than was asked for: Belfry's scopes are coarser. */
export function scopeNamesOf({ role, scopes }: Pick<AccessTokenView, "role" | "scopes">): string[] {
  const isWithin = (grant: Grant): boolean =>
    ROLES.indexOf(grant.role) <= ROLES.indexOf(role ?? "admin") &&
    grant.scopes.every((scope) => scopes?.includes(scope) ?? true);
  return Object.entries(GRANTS).flatMap(([name, grant]) => (isWithin(grant) ? name : []));
}
