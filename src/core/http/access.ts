import type { FastifySchema } from "fastify";

/** From the lowest. Each role may do all that those before it may. */
export const ROLES = ["viewer", "spender", "admin"] as const;
export type Role = (typeof ROLES)[number];

export const lowestRole = (...roles: (Role | null | undefined)[]): Role | undefined =>
  ROLES.find((role) => roles.includes(role));

export const SCOPES = [
  "vaults:read",
  "vaults:write",
  "rescues:read",
  "rescues:write",
  "fees:read",
  "fees:write",
  "wallets:read",
  "wallets:write",
  "cosigner:read",
  "cosigner:write",
  "spends:write",
  "approvals:write",
  "gas:read",
  "gas:write",
  "billing:read",
  "billing:write",
  "events:read",
  "webhooks:read",
  "webhooks:write",
  "keys:read",
  "keys:write",
  "members:read",
  "members:write",
  "audit:read",
] as const;
export type Scope = (typeof SCOPES)[number];

/** Who may call a route. */
export type Access =
  | "public"
  | {
      /** The lowest role that may call it. `owner` means the tower's owner alone. */
      role: Role | "owner";
      /** The scope that an API key needs. `any` admits every key, and `session` admits none. */
      scope: Scope | "any" | "session";
      /** Exempt from the daily quota, because it protects coins or the account, or buys a plan. */
      vital?: boolean;
      /** On a tower without an owner, whoever has its secret may call it. Then there is no caller. */
      ownerless?: boolean;
    };

/** Builds a route's options. The access check and the OpenAPI document both read `access` here. */
export function allow<const Schema extends FastifySchema>(
  access: Access,
  schema: Schema,
): { schema: Schema } {
  return { schema: { ...schema, "x-access": access } };
}

export function accessOf(schema: object | undefined): Access | undefined {
  return (schema as { "x-access"?: Access } | undefined)?.["x-access"];
}
