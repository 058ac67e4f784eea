import { z } from "zod";
import { type AccountParts, callerOf } from "../accounts/index.ts";
import { VERSION } from "../base/version.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { allow } from "../http/access.ts";
import { networkName } from "../http/fields.ts";
import type { Server } from "../http/server.ts";
import type { Channels } from "../notify/channels/index.ts";
import { matches } from "../notify/event-types.ts";
import type { Sight } from "../notify/events.ts";
import { tallyOf, tallyView } from "../rescue/index.ts";
import type { Db } from "../store/store.ts";
import { treeTallyOf, treeTallyView } from "../trees/index.ts";
import { censusOf, MOST_COUNTED } from "../vaults/index.ts";

const counted = z.int().describe(`Counted up to ${MOST_COUNTED}`);

const overviewView = z.object({
  version: z.string(),
  appUrl: z.string().describe("What to type into the Rewind app"),
  networks: z.array(networkName),
  mail: z.boolean().describe("Whether the tower can send mail"),
  vaults: counted,
  phoneVaults: counted,
  openAlerts: counted,
  answeredAlerts: z.int().describe("Of the last week. Answering one protects no coins"),
  unwatchedNetworks: z.array(networkName).describe("They have vaults, but are off"),
  rescues: tallyView,
  trees: treeTallyView,
  channels: z.object({
    ringing: z.int().describe("Active, and subscribed to `vault.triggered`"),
    failing: z.int().describe("Suspended, or the latest delivery failed"),
  }),
});

export type Overview = z.infer<typeof overviewView>;

export interface OverviewParts extends AccountParts {
  networks: NetworkName[];
  channels: Channels;
  publicUrl(): string;
}

async function channelsOf(db: Db, sight: Sight): Promise<Overview["channels"]> {
  const rows = await db
    .selectFrom("endpoints")
    .select(["state", "events"])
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
    .where((eb) => (sight === "all" ? eb("trusted", "=", 1) : eb("workspace_id", "=", sight)))
    .execute();
  const active = rows.filter(({ state }) => state === "active");
  return {
    ringing: active.filter(({ events }) => matches(JSON.parse(events), "vault.triggered")).length,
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
        networks,
        mail: channels.canMail,
        ...(await censusOf(store.db, caller, networks, clock.now())),
        rescues: await tallyOf(store.db, caller),
        trees: await treeTallyOf(store.db, caller),
        channels: await channelsOf(store.db, caller.sight),
      };
    },
  );
}
