import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf, type Me, type TokenView } from "../../core/accounts/index.ts";
import { allow, type Role, SCOPES } from "../../core/http/access.ts";
import { bodyOf, expecting } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import type { Server } from "../../core/http/server.ts";
import { type Millis, SECOND } from "../../lib/clock.ts";
import { idField, optional } from "./fields.ts";
import { idOf, numberOf } from "./ids.ts";
import { ANY_CALLER } from "./parts.ts";

const tags = ["Pert: tokens and devices"];

const ROLE_NAMES: Record<Role, string> = {
  viewer: "ROLE_VIEWER",
  spender: "ROLE_EDITOR",
  admin: "ROLE_ADMIN",
};

/** A session reaches every workspace of its account, and a key or a device only its own. */
export async function reachableWorkspaces(request: FastifyRequest): Promise<Me["workspaces"]> {
  const { workspaces, workspaceId, role } = await new OwnApi(request).get<Me>("me");
  if (!("key" in callerOf(request).credential)) return workspaces;
  return workspaces.filter(({ id }) => id === workspaceId).map((one) => ({ ...one, role }));
}

async function introspect(request: FastifyRequest): Promise<object> {
  const token = await new OwnApi(request).post<TokenView>("auth/introspect");
  return {
    active: token.active,
    subject: token.email,
    subject_type: token.clientId ? "device" : "user",
    subject_uuid: token.clientId ?? idOf("user", callerOf(request).account.id),
    email: token.email,
    issued_at: token.issuedAt?.toString(),
    expires_at: token.expiresAt?.toString(),
    accesses: (await reachableWorkspaces(request)).map(({ id, role }) => ({
      workspace_uuid: idOf("workspace", id),
      role: ROLE_NAMES[role],
      role_status: "ROLE_STATUS_ACTIVE",
      permissions: token.scopes ?? SCOPES,
    })),
  };
}

export function addAuthRoutes(api: Server): void {
  api.get(
    "/api/v1/auth/time",
    allow("public", { tags, summary: "The tower's time, to sign by" }),
    async (request) => {
      const { time } = await new OwnApi(request).get<{ time: Millis }>("auth/time");
      return { unix_milliseconds: String(time), unix_seconds: String(Math.floor(time / SECOND)) };
    },
  );

  api.post(
    "/api/v1/auth/access-token",
    allow("public", {
      tags,
      summary: "Get a bearer token for 30 minutes, as a paired device",
      body: bodyOf({
        data: z.string(expecting("a string")),
        signature: z.string(expecting("a string")),
      }),
    }),
    async (request) => {
      type Token = { accessToken: string; expiresAt: Millis };
      const token = await new OwnApi(request).post<Token>("auth/access-token", request.body);
      return { access_token: token.accessToken, expires_at: String(token.expiresAt) };
    },
  );

  for (const version of ["v1", "v2"]) {
    api.post(
      `/api/${version}/auth/introspect`,
      allow(
        { ...ANY_CALLER, vital: true },
        { tags, summary: "What the calling token is, and may do. A dead one gets 401" },
      ),
      introspect,
    );

    api.post(
      `/api/${version}/auth/devices/pairing/initiate`,
      allow(
        { role: "viewer", scope: "session" },
        {
          tags,
          summary: "Get a token with which one device can pair, at /api/devices/pair",
          body: bodyOf({ workspace_uuid: optional(idField) }),
        },
      ),
      async (request) => {
        const { workspace_uuid } = request.body;
        type Pairing = { code: string; qrData: string; expiresAt: Millis };
        const { code, qrData, expiresAt } = await new OwnApi(request).post<Pairing>(
          "devices/pairings",
          workspace_uuid ? { workspaceId: numberOf("workspace", workspace_uuid) } : {},
        );
        return { pairing_token: code, qr_data: qrData, expires_at: expiresAt };
      },
    );
  }
}
