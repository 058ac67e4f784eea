import type { Insertable } from "kysely";
import { batches } from "../../lib/batches.ts";
import type { Schema } from "../store/schema.ts";
import type { Tx } from "../store/store.ts";
import { newMessageId } from "./channels/channel.ts";
import type { Endpoint } from "./endpoints.ts";
import { columnsOf, type Event } from "./event.ts";
import { EVENT_KINDS, hears, matches } from "./event-types.ts";
import { queue } from "./messages.ts";

/** An event, with what decides who gets it and when. */
export interface News extends Event {
  /** Absent for what is not in the log, such as a reminder. */
  id?: number | undefined;
  reminder?: number;
  /** The handle of the wallet that it is about, and that wallet's alert that awaits an answer. */
  wallet?: string | undefined;
  walletAlertId?: number | undefined;
  /** Set when it is about a block, for endpoints that wait for confirmations. */
  block?: { height: number; confirmations: number } | undefined;
  /** Narrows the endpoints that would get it. */
  only?: ((endpoint: Listener) => boolean) | undefined;
}

export type Listener = Pick<Endpoint, "id" | "workspace_id">;

/** After these, something would no longer ring. A person hears of that without having asked. */
const SILENCES = ["webhook.suspended", "vault.deleted"];

/** Queues news for every endpoint that may see it and has asked for it. */
export async function fanOut(tx: Tx, news: News[]): Promise<void> {
  if (news.length === 0) return;
  const anyOpen = news.some(({ type }) => EVENT_KINDS[type].open);
  const workspaces = [...new Set(news.map(({ workspaceId }) => workspaceId ?? 0))];
  const rows = await tx.db
    .selectFrom("endpoints")
    .select(["id", "workspace_id", "trusted", "kind", "events", "confirmations", "wallet"])
    .where("state", "!=", "inactive")
    .where("origin", "!=", "contact")
    .$if(!anyOpen, (query) =>
      query.where((eb) => eb.or([eb("trusted", "=", 1), eb("workspace_id", "in", workspaces)])),
    )
    .execute();
  const endpoints = rows.map((row) => ({ ...row, patterns: JSON.parse(row.events) as string[] }));
  const messages = news.flatMap((one) =>
    endpoints.flatMap((endpoint) => {
      const own = one.workspaceId !== null && endpoint.workspace_id === one.workspaceId;
      const allowed = own || endpoint.trusted || EVENT_KINDS[one.type].open;
      const unasked = own && endpoint.kind !== "webhook" && SILENCES.includes(one.type);
      // A program written for 0watch expects one kind of body, so it gets nothing unasked.
      const wanted = endpoint.wallet
        ? own && endpoint.wallet === one.wallet && matches(endpoint.patterns, one.type)
        : unasked || hears(endpoint.patterns, one.type);
      return allowed && wanted && one.only?.(endpoint) !== false ? [messageOf(one, endpoint)] : [];
    }),
  );
  await post(tx, messages);
}

export type NewMessage = Insertable<Schema["messages"]>;

export function messageOf(
  news: News,
  { id, confirmations }: Pick<Endpoint, "id" | "confirmations">,
): NewMessage {
  const message: NewMessage = {
    ...columnsOf(news),
    uid: newMessageId(),
    endpoint_id: id,
    event_id: news.id ?? null,
    wallet: news.wallet ?? null,
    wallet_alert_id: news.walletAlertId ?? null,
    reminder: news.reminder ?? 0,
    simulation: 0,
    state: "pending",
    block_height: null,
    release_height: null,
    queued_at: news.at,
    tries: 0,
  };
  if (!news.block || news.block.confirmations >= confirmations) return message;
  return {
    ...message,
    data: JSON.stringify({ ...news.data, confirmations }),
    state: "held",
    block_height: news.block.height,
    release_height: news.block.height + confirmations - 1,
  };
}

/** Stores messages, and queues those that are not held. */
export async function post(tx: Tx, messages: NewMessage[]): Promise<void> {
  for await (const batch of batches(messages)) {
    const insert = tx.db.insertInto("messages").values(batch);
    const rows = await insert.returning(["id", "state", "queued_at"]).execute();
    const ids = rows.filter(({ state }) => state === "pending").map(({ id }) => id);
    await queue(tx, ids, rows[0]?.queued_at ?? 0);
  }
}
