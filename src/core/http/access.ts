import type { FastifySchema } from "fastify";

/** Each may do what those before it may. */
export const ROLES = ["viewer", "spender", "admin"] as const;
export type Role = (typeof ROLES)[number];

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
      /** `owner` is the tower's. */
      role: Role | "owner";
      /** What a key needs. `any` is every key, and `session` none. */
      scope: Scope | "any" | "session";
      /** A spent quota does not stop it: it protects coins or the account, or pays for more. */
      vital?: boolean;
    };

/** A route's options. The guard and the OpenAPI document both read its access from here. */
export function allow<const Schema extends FastifySchema>(
  access: Access,
  schema: Schema,
): { schema: Schema } {
  return { schema: { ...schema, "x-access": access } };
}

export function accessOf(schema: object | undefined): Access | undefined {
  return (schema as { "x-access"?: Access } | undefined)?.["x-access"];
}
