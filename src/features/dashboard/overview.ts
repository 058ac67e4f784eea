import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import type { Channels } from "../../core/delivery/channels/index.ts";
import { hears, matches } from "../../core/delivery/event-types.ts";
import type { Visibility } from "../../core/delivery/events.ts";
import { eventPatternsOf } from "../../core/delivery/fan-out.ts";
import { allow } from "../../core/http/access.ts";
import { networkName } from "../../core/http/fields.ts";
import type { Server } from "../../core/http/server.ts";
import type { Db } from "../../core/store/store.ts";
import { VERSION } from "../../core/version.ts";
import { type CosignerOptions, guardTallyOf, guardTallyView } from "../cosigner/index.ts";
import { tallyOf, tallyView } from "../rescue/index.ts";
import { treeTallyOf, treeTallyView } from "../trees/index.ts";
import { censusOf, MOST_COUNTED } from "../vaults/index.ts";
import { type WalletParts, walletTallyOf, walletTallyView } from "../wallets/index.ts";

const counted = z.int().describe(`Counted up to ${MOST_COUNTED}`);

const overviewView = z.object({
  version: z.string(),
  appUrl: z.string().describe("What to type into the Rewind app"),
  appWarning: z.string().nullable().describe("Why the app will refuse `appUrl`, and what to do"),
  networks: z.array(networkName),
  evmChains: z.array(z.string()),
  mail: z.boolean().describe("Whether the tower can send mail"),
  vaults: counted,
  phoneVaults: counted,
  openAlerts: counted,
  answeredAlerts: z.int().describe("Of the last week. Answering one protects no coins"),
  unwatchedNetworks: z.array(networkName).describe("They have vaults, but are off"),
  rescues: tallyView,
  trees: treeTallyView,
  wallets: walletTallyView,
  cosigner: guardTallyView.nullable().describe("Null while it is off"),
  channels: z.object({
    ringing: z.int().describe("Active, and subscribed to `vault.triggered`"),
    forWallets: z.int().describe("Active, and would carry any wallet's alert"),
    failing: z.int().describe("Suspended, or the latest delivery failed"),
  }),
});

export type Overview = z.infer<typeof overviewView>;

export interface OverviewParts extends WalletParts {
  channels: Channels;
  cosigner?: CosignerOptions | undefined;
  publicUrl(): string;
  appWarning(): string | undefined;
}

async function channelsOf(db: Db, visibility: Visibility): Promise<Overview["channels"]> {
  const rows = await db
    .selectFrom("endpoints")
    .select(["state", "events", "wallet", "format"])
    .select((eb) =>
      eb
        .selectFrom("messages")
        .select("error")
        .whereRef("endpoint_id", "=", "endpoints.id")
        .where("tried_at", "is not", null)
        .orderBy("id", "desc")
        .limit(1)
        .as("error"),
    )
    .where("state", "!=", "inactive")
    .where((eb) =>
      visibility === "all" ? eb("trusted", "=", 1) : eb("workspace_id", "=", visibility),
    )
    .execute();
  const active = rows.filter((one) => one.state === "active" && !one.wallet && !one.format);
  return {
    ringing: active.filter((one) => matches(eventPatternsOf(one), "vault.triggered")).length,
    forWallets: active.filter((one) => hears(eventPatternsOf(one), "wallet.alert")).length,
    failing: rows.filter(({ state, error }) => state === "suspended" || error !== null).length,
  };
}

export function addOverviewRoute(api: Server, parts: OverviewParts): void {
  const { store, clock, networks, channels, publicUrl } = parts;
  api.get(
    "/api/overview",
    allow(
      { role: "viewer", scope: "vaults:read" },
      {
        tags: ["Tower"],
        summary: "What it takes, beside /api/health, to tell whether the caller is protected",
        response: { 200: overviewView },
      },
    ),
    async (request) => {
      const caller = callerOf(request);
      return {
        version: VERSION,
        appUrl: publicUrl(),
        appWarning: parts.appWarning() ?? null,
        networks,
        evmChains: parts.evmClients.map(({ name }) => name),
        mail: channels.canMail,
        ...(await censusOf(store.db, caller, networks, clock.now())),
        rescues: await tallyOf(store.db, caller),
        trees: await treeTallyOf(store.db, caller),
        wallets: await walletTallyOf(parts, caller),
        cosigner: parts.cosigner ? await guardTallyOf(store.db, caller.workspaceId) : null,
        channels: await channelsOf(store.db, caller.visibility),
      };
    },
  );
}
