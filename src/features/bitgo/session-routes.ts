// Signing in, and access tokens with their locks. The SDK calls these under /api/v1 and /api/auth.
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import {
  type AccessTokenView,
  callerOf,
  type IssuedToken,
  type Me,
  tokenOf,
} from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, sats, text, truth, whole } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { MAX_SATS } from "../../lib/bitcoin/consensus.ts";
import { SECOND } from "../../lib/clock.ts";
import type { Coins } from "./coins.ts";
import { invalid, notFound } from "./errors.ts";
import { dateOf } from "./fields.ts";
import { idOf, numberOf, userIdOf } from "./ids.ts";
import type { BitgoParts } from "./parts.ts";
import { grantOf, scopeNamesOf } from "./token-scopes.ts";
import { membersOf, viewUser } from "./users.ts";

const tags = ["BitGo: user"];
const ANYONE = { role: "viewer", scope: "any", vital: true } as const;
const TOKENS = { role: "viewer", scope: "keys:write" } as const;
const TEN_YEARS = 10 * 366 * 86_400;

export const otp = z.string(expecting("a string")).max(20, "is too long").optional();
const listOf = <Item extends z.ZodType>(item: Item) =>
  z.array(item, expecting("an array")).max(500, "is too long");

const limitFields = {
  txValueLimit: sats.optional().describe("In satoshis, for each of the coins"),
  spendingLimits: listOf(
    bodyOf({ coin: text(100), txValueLimit: sats.optional(), maxLimit: truth.optional() }),
  ).optional(),
};

/** By Belfry's assets. A limit on a coin that is not served is met, as none of it can be spent. */
function limitsOf(
  coins: Coins,
  { txValueLimit, spendingLimits = [] }: z.infer<z.ZodObject<typeof limitFields>>,
): Record<string, string> | undefined {
  if (txValueLimit === undefined && spendingLimits.length === 0) return undefined;
  const limits: Record<string, string> = {};
  if (txValueLimit !== undefined)
    for (const { network } of coins.all) limits[network] = String(txValueLimit);
  for (const { coin, txValueLimit: own, maxLimit } of spendingLimits) {
    const limit = own ?? (maxLimit ? MAX_SATS : undefined);
    if (limit === undefined) throw invalid(`spendingLimits: ${coin} has no txValueLimit`);
    const served = coins.all.find(({ name }) => name === coin);
    if (served) limits[served.network] = String(limit);
  }
  return limits;
}

function viewUnlock(coins: Coins, { unlock, expiresAt }: AccessTokenView): object | undefined {
  if (!unlock) return undefined;
  const until = unlock.until ?? expiresAt;
  const limits = Object.entries(unlock.limits ?? {}).map(([asset, { limit, spent }]) => [
    coins.on(asset)?.name ?? asset,
    { txValue: spent, txValueLimit: limit },
  ]);
  return {
    time: dateOf(unlock.at),
    expires: until === null ? undefined : dateOf(until),
    txCount: unlock.spends,
    spendingLimits: unlock.limits ? Object.fromEntries(limits) : undefined,
  };
}

function viewToken(coins: Coins, token: AccessTokenView): object {
  const { id, name, accountId, workspaceId, allowedIps, createdAt, expiresAt } = token;
  return {
    id: id === null ? undefined : idOf("access token", id),
    label: name ?? undefined,
    user: userIdOf(accountId),
    enterprise: idOf("enterprise", workspaceId),
    scope: scopeNamesOf(token),
    ipRestrict: allowedIps ?? [],
    created: createdAt === null ? undefined : dateOf(createdAt),
    expires: expiresAt === null ? undefined : dateOf(expiresAt),
    isExtensible: false,
    // An API key has no lock, and programs look here to see whether they need to unlock.
    unlock: token.kind === "other" ? {} : viewUnlock(coins, token),
  };
}

const loginBody = z.object(
  {
    email: text(254).toLowerCase(),
    password: z.string(expecting("a string")).describe("As typed, or its HMAC as the SDK sends it"),
    otp,
    enterprise: text(100)
      .optional()
      .describe("Belfry's own. By default, where the dashboard opens"),
  },
  expecting("a JSON object"),
);

async function signIn(request: FastifyRequest, body: z.infer<typeof loginBody>): Promise<object> {
  const { email, password, otp: totp, enterprise } = body;
  const workspaceId = enterprise === undefined ? undefined : numberOf("enterprise", enterprise);
  // A password has an upper-case letter, so it never looks like this.
  const isHmac = /^[0-9a-f]{64}$/.test(password);
  const token = await new OwnApi(request)
    .post<IssuedToken>("auth/token", { email, password, isHmac, totp, workspaceId })
    .catch((error: unknown) => {
      if (!isHmac || !(error instanceof Refusal) || error.code !== "INVALID_CREDENTIALS")
        throw error;
      const message =
        "Invalid credentials. If the password was set before this tower served BitGo's API, sign in to the dashboard once.";
      throw new Refusal(error.status, message, { code: error.code });
    });
  const [from, until] = [token.createdAt as number, token.expiresAt as number];
  return {
    token_type: "bearer",
    access_token: token.token,
    expires_in: (until - from) / SECOND,
    expires_at: Math.floor(until / SECOND),
    scope: scopeNamesOf(token),
    enterprise: idOf("enterprise", token.workspaceId),
    user: { ...viewUser({ accountId: token.accountId, email }), isActive: true },
  };
}

async function userOf(request: FastifyRequest, id: string): Promise<object> {
  const own = new OwnApi(request);
  const isMeant = (one: Pick<Me, "accountId" | "email">): boolean =>
    [userIdOf(one.accountId), one.email].includes(id.toLowerCase());
  const me = await own.get<Me>("me");
  if (id === "me" || isMeant(me)) {
    const enterprises = me.workspaces.map((one) => ({
      id: idOf("enterprise", one.id),
      permissions: one.role === "admin" ? ["admin"] : [],
    }));
    const otpDevices = me.totp ? [{ type: "totp" }] : [];
    return { ...viewUser(me), isActive: true, enterprises, otpDevices };
  }
  const member = (await membersOf(own)).find(isMeant);
  if (!member) throw notFound("user");
  return viewUser(member);
}

const tokenBody = bodyOf({
  label: text(100),
  scope: listOf(text(200)).min(1, "must not be empty"),
  otp,
  duration: whole(1, TEN_YEARS).optional().describe("In seconds. By default it does not expire"),
  ipRestrict: listOf(text(50)).nullish(),
  enterprise: text(100).optional(),
  admin: truth.optional().describe("Has no effect: the scopes decide"),
  allErc20TokensLimit: z.unknown().optional().describe("Has no effect: no token can be spent"),
  ...limitFields,
});

export function addSessionRoutes(api: Server, { coins, clock }: BitgoParts): void {
  const sessionOf = (token: AccessTokenView): object => ({ session: viewToken(coins, token) });

  for (const url of ["/api/auth/v1/session", "/api/v1/user/login", "/api/v2/user/login"]) {
    api.post(
      url,
      allow("public", { tags, summary: "Sign in, for a locked token of an hour", body: loginBody }),
      (request) => signIn(request, request.body),
    );
  }

  for (const base of ["/api/auth/v1", "/api/v1/user", "/api/v2/user"]) {
    api.post(
      `${base}/accesstoken`,
      allow(TOKENS, { tags, summary: "Make a long-lived access token", body: tokenBody }),
      async (request) => {
        const { label, scope, otp: totp, duration, ipRestrict } = request.body;
        const { enterprise = idOf("enterprise", callerOf(request).workspaceId) } = request.body;
        const issued = await new OwnApi(request).post<IssuedToken>("keys/tokens", {
          name: label,
          workspaceId: numberOf("enterprise", enterprise),
          ...grantOf(scope, enterprise),
          totp,
          expiresAt: duration && clock.now() + duration * SECOND,
          allowedIps: ipRestrict?.length ? ipRestrict : undefined,
          limits: limitsOf(coins, request.body),
        });
        return { ...viewToken(coins, issued), token: issued.token };
      },
    );
  }

  for (const base of ["/api/v1/user", "/api/v2/user"]) {
    api.get(
      `${base}/:userId`,
      allow(ANYONE, {
        tags,
        summary: "Get yourself as `me`, or a member by id or email",
        params: z.object({ userId: text(254) }),
      }),
      async (request) => {
        const user = await userOf(request, request.params.userId);
        // The SDK reads `user`, and the reference has the fields at the top.
        return { ...user, user };
      },
    );

    api.get(
      `${base}/logout`,
      { ...allow(ANYONE, { tags, summary: "End this access token" }), exposeHeadRoute: false },
      async (request) => {
        await new OwnApi(request).post("auth/token/revoke");
        return {};
      },
    );

    api.get(
      `${base}/session`,
      allow(ANYONE, { tags, summary: "Get this access token, and its unlock" }),
      async (request) => sessionOf(await new OwnApi(request).get("auth/token")),
    );

    api.post(
      `${base}/lock`,
      allow(ANYONE, { tags, summary: "Stop this access token from spending" }),
      async (request) => sessionOf(await new OwnApi(request).post("auth/token/lock")),
    );

    api.post(
      `${base}/unlock`,
      allow(ANYONE, {
        tags,
        summary: "Let this access token spend for a while, within any limit given",
        body: bodyOf({ otp, duration: whole(1, 3600).default(600), ...limitFields }),
      }),
      async (request) => {
        const [own, limits] = [new OwnApi(request), limitsOf(coins, request.body)];
        if (!tokenOf(callerOf(request)) && !limits) return sessionOf(await own.get("auth/token"));
        const { otp: totp, duration } = request.body;
        const unlock = { totp, durationMs: duration * SECOND, limits };
        return sessionOf(await own.post("auth/token/unlock", unlock));
      },
    );

    const tokensOf = async (own: OwnApi): Promise<AccessTokenView[]> =>
      (await own.get<{ tokens: AccessTokenView[] }>("keys/tokens")).tokens;

    api.get(
      `${base}/accesstoken`,
      allow({ ...ANYONE, scope: "keys:read" }, { tags, summary: "List your long-lived tokens" }),
      async (request) => ({
        accessTokens: (await tokensOf(new OwnApi(request))).map((one) => viewToken(coins, one)),
      }),
    );

    api.delete(
      `${base}/accesstoken/:tokenId`,
      allow(
        { ...TOKENS, vital: true },
        {
          tags,
          summary: "Revoke a long-lived token of yours",
          params: z.object({ tokenId: z.string() }),
        },
      ),
      async (request) => {
        const [own, id] = [new OwnApi(request), numberOf("access token", request.params.tokenId)];
        const token = (await tokensOf(own)).find((one) => one.id === id);
        if (!token) throw notFound("access token");
        await own.delete(`keys/${id}`);
        return viewToken(coins, { ...token, unlock: null });
      },
    );
  }
}
