import type { Selectable } from "kysely";
import { z } from "zod";
import { type AccountParts, findOwner } from "../../core/accounts/index.ts";
import { type RaisedEvent, raise } from "../../core/alerts/index.ts";
import type { Ringer } from "../../core/alerts/reminding.ts";
import type { SourceSpec } from "../../core/chain/sources/spec.ts";
import type { Services } from "../../core/delivery/channels/channel.ts";
import type { Channels } from "../../core/delivery/channels/index.ts";
import type { OutboundOptions, Routes } from "../../core/net/outbound.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Context, Db, Tx } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";
import type { HealthParts } from "../health/index.ts";
import type { Responder } from "../vaults/index.ts";
import { type Status, statusSchema } from "./messages.ts";

export type PartnerParts = AccountParts &
  Context &
  HealthParts &
  OutboundOptions &
  Services & {
    networks: NetworkName[];
    sources: SourceSpec[];
    routes: Routes;
    channels: Channels;
    responder: Responder;
    ringOpen: Ringer;
    allowPrivateTargets?: boolean | undefined;
    publicUrl(): string;
  };

export type Partner = Selectable<Schema["partners"]>;

const secretsSchema = z.object({
  /** Our private key for this partner, in hex. */
  signingKey: z.string(),
  /** The invitation's. */
  token: z.string(),
  /** The channels that it may ring our owner on. With none, it gets those that carry our alerts. */
  notify: z.array(z.string()),
});

export type Secrets = z.infer<typeof secretsSchema>;

export function secretsOf(partner: Partner, secret: Secret): Secrets {
  return secret.unsealJson("partners.secrets_sealed", partner, secretsSchema);
}

export function partnersIn(db: Db, ...states: Partner["state"][]) {
  return db.selectFrom("partners").selectAll().where("state", "in", states).orderBy("id");
}

export function findPartner(db: Db, id: number): Promise<Partner | undefined> {
  return db.selectFrom("partners").selectAll().where("id", "=", id).executeTakeFirst();
}

export async function updatePartner(
  { db }: Tx,
  id: number,
  changes: Partial<Partner>,
): Promise<void> {
  await db.updateTable("partners").set(changes).where("id", "=", id).execute();
}

/** What it last said of itself. */
export function statusOf({ status }: Partner): Status | undefined {
  return status === null ? undefined : parseColumn(statusSchema, status, "partners.status");
}

export const nameOf = ({ name }: Pick<Partner, "name">): string => `“${oneLine(name)}”`;

/** How a partner's owner knows this tower. */
export const ownName = ({ publicUrl }: Pick<PartnerParts, "publicUrl">): string =>
  new URL(publicUrl()).host;

export function guestOf(db: Db, { account_id }: Pick<Partner, "account_id">) {
  return db
    .selectFrom("accounts")
    .select(["id", "email", "workspace_id"])
    .where("id", "=", account_id ?? 0)
    .executeTakeFirstOrThrow();
}

type Notice = Pick<RaisedEvent, "type" | "title" | "body" | "subjectId" | "simulation">;

/** Tells the partner's owner, or our own. The operator's channels do not get what is meant for the other. */
export async function tell(
  tx: Tx,
  whom: "their owner" | "our owner",
  partner: Partner,
  notice: Notice & { data?: object },
  at: Millis,
): Promise<void> {
  const isOurs = whom === "our owner";
  const account = isOurs ? await findOwner(tx.db) : await guestOf(tx.db, partner);
  const workspaceId = account?.workspace_id ?? null;
  const only: RaisedEvent["only"] = (endpoint) => isOurs || endpoint.workspace_id === workspaceId;
  const data = { partnerId: partner.id, ...notice.data };
  await raise(tx, [{ ...notice, at, network: null, workspaceId, alertId: null, data, only }]);
}
