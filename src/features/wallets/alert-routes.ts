import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { acknowledge } from "../../core/alerts/index.ts";
import { allow } from "../../core/http/access.ts";
import { idParams, oneOf } from "../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { type AlertView, alertsIn, alertView, viewAlerts } from "./alert-view.ts";
import { coldAlerts } from "./cold.ts";
import { ACT, READ, tags, type WalletParts } from "./parts.ts";
import {
  addressParams,
  type Scope,
  scopeOf,
  storedHandleOf,
  walletOf,
  workspaceField,
} from "./scope.ts";
import { shownAddress } from "./wallet-view.ts";

const listQuery = pageQuery(50, 500).extend({
  ...workspaceField,
  state: oneOf(["standing", "open", "all"])
    .default("standing")
    .describe("`open` awaits an answer, and `all` adds what was withdrawn"),
});

const listFields = { ...pageFields, alerts: z.array(alertView) };

export function addWalletAlertRoutes(api: Server, parts: WalletParts): void {
  const { store, secret } = parts;

  async function list(scope: Scope, handle: string | undefined, query: z.infer<typeof listQuery>) {
    const wanted = alertsIn(store.db, scope)
      .$if(handle !== undefined, (all) =>
        // A deleted wallet's handle comes after its id.
        all.where((eb) => eb("handle", "=", handle ?? "").or("handle", "like", `% ${handle}`)),
      )
      .$if(query.state !== "all", (all) => all.where("withdrawn_at", "is", null))
      .$if(query.state === "open", (all) =>
        all.where("type", "=", "cold_spend").where("acknowledged_at", "is", null),
      );
    const [rows, page] = await readPage(wanted, query, "wallet_alerts.id");
    return { ...page, alerts: await viewAlerts(parts, rows) };
  }

  api.get(
    "/api/wallets/:address/alerts",
    allow(READ, {
      tags,
      summary: "List a wallet's alerts, the newest first",
      params: addressParams,
      querystring: listQuery,
      response: { 200: z.object({ address: z.string(), ...listFields }) },
    }),
    async (request) => {
      const { wallet, ...scope } = await walletOf(parts, request);
      return {
        address: shownAddress(wallet, secret),
        ...(await list(scope, wallet.handle, request.query)),
      };
    },
  );

  api.get(
    "/api/alerts/history",
    allow(READ, {
      tags,
      summary: "List the alerts of all wallets, the newest first",
      querystring: listQuery.extend({ wallet: z.string().optional() }),
      response: {
        200: z.object({
          address: z.string().nullable().describe("The `wallet` filter's"),
          ...listFields,
        }),
      },
    }),
    async (request) => {
      const { wallet } = request.query;
      const handle = wallet ? await storedHandleOf(parts, callerOf(request), wallet) : undefined;
      return {
        address: handle ?? null,
        ...(await list(await scopeOf(parts, request), handle, request.query)),
      };
    },
  );

  api.post(
    "/api/alerts/:id/acknowledge",
    allow(
      { ...ACT, vital: true },
      {
        tags,
        summary: "Answer a cold wallet's alert, which stops its reminders",
        params: idParams,
        response: { 200: alertView },
      },
    ),
    async (request) => {
      const caller = callerOf(request);
      const { id } = request.params;
      const own = alertsIn(store.db, { workspaceId: caller.workspaceId, since: 0 }).where(
        "wallet_alerts.id",
        "=",
        id,
      );
      const alert = await own.executeTakeFirst();
      if (!alert) throw new Refusal(404, "There is no such alert.");
      if (alert.type !== "cold_spend")
        throw new Refusal(409, "Only a cold wallet's spend awaits an answer.");
      await store.write((tx) => acknowledge(tx, parts, coldAlerts, [id], caller));
      return (await viewAlerts(parts, await own.execute()))[0] as AlertView;
    },
  );
}
