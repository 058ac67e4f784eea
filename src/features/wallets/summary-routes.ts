import { z } from "zod";
import { allow } from "../../core/http/access.ts";
import { time } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import type { Db } from "../../core/store/store.ts";
import { type Millis, WEEK } from "../../lib/clock.ts";
import { addressProblem } from "../../lib/evm/addresses.ts";
import { alertsIn, alertView, viewAlerts } from "./alert-view.ts";
import { amountsView, viewAmounts } from "./balances.ts";
import { balanceOf, holdingsOf } from "./bitcoin/coins.ts";
import { READ, tags, type WalletParts } from "./parts.ts";
import { countWallets } from "./registry.ts";
import { addressParams, type Scope, scopeOf, walletOf, workspaceField } from "./scope.ts";
import { isEvm } from "./wallet.ts";
import { LIVE_STATES } from "./wallet-tx.ts";
import { historiesOf, historyView, shownAddress } from "./wallet-view.ts";

const RECENT: Millis = WEEK;
const RECENT_ALERTS = 10;

const activityFields = {
  recentTxCount: z.int().describe("In the last 7 days"),
  lastActivityAt: time.nullable(),
};

function liveTransactions(db: Db) {
  return db
    .selectFrom("wallet_transactions")
    .innerJoin("wallets", "wallets.id", "wallet_transactions.wallet_id")
    .where("state", "in", LIVE_STATES);
}

/** A transaction counts once, however many of these wallets it touches. */
async function countOf(
  walletTxs: ReturnType<typeof liveTransactions>,
  since: Millis,
): Promise<number> {
  const query = walletTxs
    .where("at", ">=", since)
    .select((eb) => eb.fn.count<number>("hash").distinct().as("count"));
  return (await query.executeTakeFirstOrThrow()).count;
}

async function activityOf(walletTxs: ReturnType<typeof liveTransactions>, now: Millis) {
  const last = await walletTxs.select("at").orderBy("at", "desc").limit(1).executeTakeFirst();
  return {
    recentTxCount: await countOf(walletTxs, now - RECENT),
    lastActivityAt: last?.at ?? null,
  };
}

async function countAlerts(db: Db, scope: Scope, walletId?: number): Promise<number> {
  const { count } = await alertsIn(db, scope)
    .clearSelect()
    .select((eb) => eb.fn.countAll<number>().as("count"))
    .where("withdrawn_at", "is", null)
    .$if(walletId !== undefined, (query) => query.where("wallet_id", "=", walletId ?? 0))
    .executeTakeFirstOrThrow();
  return count;
}

export function addSummaryRoutes(api: Server, parts: WalletParts): void {
  const { store, secret, clock } = parts;
  const { db } = store;

  api.get(
    "/api/wallets/:address/summary",
    allow(READ, {
      tags,
      summary: "A wallet's recent activity",
      params: addressParams,
      querystring: z.object(workspaceField),
      response: {
        200: z.object({
          address: z.string(),
          label: z.string().nullable(),
          ...activityFields,
          recentAlertCount: z.int(),
          balance: amountsView
            .nullable()
            .describe("In satoshis. For an EVM address, see /balances"),
          history: historyView,
        }),
      },
    }),
    async (request) => {
      const { wallet, workspaceId } = await walletOf(parts, request);
      const now = clock.now();
      // First, so that a history that is called complete is all in the figures.
      const history = (await historiesOf(db, [wallet]))(wallet);
      return {
        address: shownAddress(wallet, secret),
        label: wallet.label,
        ...(await activityOf(liveTransactions(db).where("wallet_id", "=", wallet.id), now)),
        recentAlertCount: await countAlerts(db, { workspaceId, since: now - RECENT }, wallet.id),
        balance: isEvm(wallet) ? null : viewAmounts(balanceOf(await holdingsOf(db, wallet))),
        history,
      };
    },
  );

  api.get(
    "/api/dashboard/stats",
    allow(READ, {
      tags,
      summary: "Counts for the whole workspace, and its latest alerts",
      querystring: z.object(workspaceField),
      response: {
        200: z.object({
          walletCount: z.int(),
          txCount: z.int(),
          alertCount: z.int(),
          webhookCount: z.int(),
          recentAlerts: z.array(alertView),
        }),
      },
    }),
    async (request) => {
      const scope = await scopeOf(parts, request);
      const { workspaceId, since } = scope;
      const webhooks = db
        .selectFrom("endpoints")
        .select("id")
        .where("workspace_id", "=", workspaceId);
      const latest = alertsIn(db, scope)
        .where("withdrawn_at", "is", null)
        .orderBy("wallet_alerts.id", "desc");
      return {
        walletCount: await countWallets(db, workspaceId),
        txCount: await countOf(liveTransactions(db).where("workspace_id", "=", workspaceId), since),
        alertCount: await countAlerts(db, scope),
        webhookCount: (await webhooks.execute()).length,
        recentAlerts: await viewAlerts(parts, await latest.limit(RECENT_ALERTS).execute()),
      };
    },
  );

  // On a private tower, even that an address is watched would tell whose it is.
  if (!parts.openSignup) return;
  api.get(
    "/api/lookup/:address",
    allow("public", {
      tags,
      summary: "Whether anyone here watches an EVM address. It exists only with --open-signup",
      params: z.object({ address: z.string() }),
      response: { 200: z.object({ address: z.string(), watched: z.boolean(), ...activityFields }) },
    }),
    async ({ params }) => {
      const fault = addressProblem(params.address);
      if (fault) throw new Refusal(400, `address: ${fault}`);
      const address = params.address.toLowerCase();
      const watcher = await db
        .selectFrom("wallets")
        .select("id")
        .where("handle", "=", address)
        .limit(1)
        .executeTakeFirst();
      return {
        address,
        watched: watcher !== undefined,
        ...(await activityOf(liveTransactions(db).where("handle", "=", address), clock.now())),
      };
    },
  );
}
