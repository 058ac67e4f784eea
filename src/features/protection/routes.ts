import { z } from "zod";
import { type Caller, callerIfAny } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { numeral } from "../../core/http/fields.ts";
import { pageFields, pageOf, pageQuery } from "../../core/http/paging.ts";
import type { Server } from "../../core/http/server.ts";
import { type Check, checkView } from "../../core/protection/check.ts";
import { cardView, factView } from "../../core/protection/scope.ts";
import { badgeView, verdictView } from "../../core/protection/verdict.ts";
import { type ModelParts, protectionOf } from "./model.ts";
import { isHiddenFrom, READ, readerOf, shownTo } from "./reader.ts";

export const tags = ["Protection"];

const MOST_WORKSPACES = 20;

/** The order of a card's lines. */
const LABELS = ["Coin", "Coins", "Amount", "Triggers", "Phones", "Rescue"];

const protectionView = z.object({
  verdict: verdictView,
  counts: z.object({ failed: z.int(), warning: z.int(), ok: z.int() }),
  checks: z.array(checkView).describe("The gravest first, up to `limit`"),
  badges: z
    .record(z.string(), badgeView)
    .describe("By `about`. What has none here was not checked"),
  elsewhere: z
    .array(
      verdictView
        .pick({ state: true, headline: true, page: true })
        .extend({ workspaceId: z.int(), name: z.string() }),
    )
    .describe(
      "For a session: its other workspaces in which a check has failed, or something waits",
    ),
});

const vaultCardView = cardView.extend({
  badge: badgeView,
  facts: z.array(factView),
  checks: z.array(checkView),
});

export type ProtectionView = z.infer<typeof protectionView>;
export type VaultCard = z.infer<typeof vaultCardView>;

async function urgentElsewhere(
  parts: ModelParts,
  caller: Caller | undefined,
): Promise<ProtectionView["elsewhere"]> {
  if (!caller || !("session" in caller.credential)) return [];
  const { account } = caller;
  const others = await parts.store.db
    .selectFrom("members")
    .innerJoin("workspaces", "workspaces.id", "workspace_id")
    .select(["workspace_id as workspaceId", "name"])
    .where("account_id", "=", account.id)
    .where("workspace_id", "!=", caller.workspaceId)
    .orderBy("added_at")
    .limit(MOST_WORKSPACES)
    .execute();
  const urgent: ProtectionView["elsewhere"] = [];
  for (const { workspaceId, name } of others) {
    const visibility =
      account.is_owner && workspaceId === account.workspace_id ? "all" : workspaceId;
    const { verdict, checks } = await protectionOf(parts, { workspaceId, visibility });
    // A fault of the tower or of a chain shows in this workspace too.
    const isOwn = ({ about }: Check): boolean => !/^(tower|network:)/.test(about);
    const matters = checks.some(
      (one) => isOwn(one) && (one.state === "failed" || one.question === "quiet"),
    );
    if (matters) urgent.push({ ...verdict, workspaceId, name });
  }
  return urgent;
}

export function addProtectionRoutes(api: Server, parts: ModelParts): void {
  api.get(
    "/api/protection",
    allow(READ, {
      tags,
      summary: "Whether the caller is protected, and the checks that say so",
      querystring: z.object({ limit: numeral(0, 10_000).default(1000) }),
      response: { 200: protectionView },
    }),
    async (request) => {
      const reader = readerOf(request);
      const { verdict, checks, rows } = await protectionOf(parts, reader, {
        shown: (all) => shownTo(reader, all),
      });
      const count = (state: Check["state"]): number =>
        checks.filter((one) => one.state === state).length;
      const keyed = rows.flatMap(({ keys, badge }) => keys.map((key) => [key, badge] as const));
      return {
        verdict,
        counts: { failed: count("failed"), warning: count("warning"), ok: count("ok") },
        checks: checks.slice(0, request.query.limit),
        badges: Object.fromEntries(keyed.filter(([key]) => !isHiddenFrom(reader, key))),
        elsewhere: await urgentElsewhere(parts, callerIfAny(request)),
      };
    },
  );

  api.get(
    "/api/protection/vaults",
    allow(READ, {
      tags,
      summary: "Each vault once, however often it is registered, with its checks. The newest first",
      querystring: pageQuery(20, 200),
      response: {
        200: z.object({ vaults: z.array(vaultCardView), isWhole: z.boolean(), ...pageFields }),
      },
    }),
    async (request) => {
      const { rows, checks } = await protectionOf(parts, readerOf(request));
      const cards = rows
        .flatMap(({ card, badge, facts, checks }) => {
          const inOrder = facts.toSorted(
            (a, b) => LABELS.indexOf(a.label) - LABELS.indexOf(b.label),
          );
          return card && card.id < request.query.cursor
            ? { ...card, badge, facts: inOrder, checks }
            : [];
        })
        .sort((a, b) => b.id - a.id);
      const [vaults, page] = pageOf(cards, request.query);
      return { vaults, isWhole: !checks.some(({ about }) => about === "vaults"), ...page };
    },
  );
}
