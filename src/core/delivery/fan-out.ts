import type { Insertable } from "kysely";
import { z } from "zod";
import { batches, groupBy } from "../../lib/batches.ts";
import { parseColumn } from "../store/columns.ts";
import type { Schema } from "../store/schema.ts";
import type { Tx } from "../store/store.ts";
import { newMessageId } from "./channels/channel.ts";
import type { Endpoint } from "./endpoints.ts";
import { columnsOf, type Event } from "./event.ts";
import { EVENT_KINDS, hears, matches } from "./event-types.ts";
import { ownersWorkspace, queue } from "./messages.ts";

/** An event, with the fields that decide who gets it and when. */
export interface News extends Event {
  /** Absent for what is not in the log, such as a reminder. */
  id?: number | undefined;
  reminder?: number;
  /** Set for a drill. Its message is tried once, and a failure suspends nothing. */
  simulation?: boolean;
  /** The handle of the wallet that it is about. */
  wallet?: string | undefined;
  /** Its row in `alert_states`, when it asks for an answer. */
  stateId?: number | undefined;
  /** Set when it reports several alerts of an incident: the oldest, as `stateId` is then the newest. */
  firstStateId?: number | undefined;
  /**
   * Set when several watches may report the same thing: `key` is what they share, and `name` is
   * this watch's. Other things being equal, a person gets the text of the one with the lowest
   * `rank`.
   */
  incident?: { key: string; name: string; rank: number } | undefined;
  /** Set when it is about a block, for endpoints that wait for confirmations. */
  block?: { height: number; confirmations: number } | undefined;
  /** Narrows the endpoints that would get it. */
  only?: ((endpoint: Recipient) => boolean) | undefined;
}

export type Recipient = Pick<Endpoint, "id" | "workspace_id" | "trusted">;

const patternList = z.array(z.string());

export function eventPatternsOf({ events }: Pick<Endpoint, "events">): string[] {
  return parseColumn(patternList, events, "endpoints.events");
}

/** One channel's damaged row must hold up no alert, so that channel gets the alerts. */
export function patternsForDelivery(endpoint: Pick<Endpoint, "events">): string[] {
  try {
    return eventPatternsOf(endpoint);
  } catch {
    return ["vault.triggered"];
  }
}

/** How many of an incident's other watches its message names. */
const MOST_NAMED = 5;

/** A person gets one message for an incident. A program gets one for each watch that it trips. */
export function isPersonal({ kind, wallet }: Pick<Endpoint, "kind" | "wallet">): boolean {
  return kind !== "webhook" && wallet === null;
}

/** After these events some alerts would no longer be sent, so people get them without subscribing. */
const SILENCES = ["webhook.suspended", "vault.deleted"];

/** A guest's alerts would read as the operator's own, and the operator's answer would silence them. */
async function guestsAmong({ db }: Tx, workspaces: number[]): Promise<number[]> {
  if (!workspaces.some(Boolean)) return [];
  const guests = await db.selectFrom("workspaces").select("id").where("is_guest", "=", 1).execute();
  return guests.map(({ id }) => id);
}

/** Belfry's own webhooks hear of a block at once. Another service's wait for their confirmations. */
function withDepth(news: News): News {
  if (news.type !== "block.connected") return news;
  return { ...news, block: { height: Number(news.data.height), confirmations: 1 } };
}

/** Queues events for every endpoint that may see them and has subscribed to them. */
export async function fanOut(tx: Tx, news: News[]): Promise<void> {
  if (news.length === 0) return;
  const anyOpen = news.some(({ type }) => EVENT_KINDS[type].open);
  const workspaces = [...new Set(news.map(({ workspaceId }) => workspaceId ?? 0))];
  const rows = await tx.db
    .selectFrom("endpoints")
    .select(["id", "workspace_id", "trusted", "kind", "events", "confirmations", "wallet"])
    .select("format")
    .where("state", "!=", "inactive")
    .where("origin", "!=", "contact")
    .$if(!anyOpen, (query) =>
      query.where((eb) => eb.or([eb("trusted", "=", 1), eb("workspace_id", "in", workspaces)])),
    )
    .execute();
  const endpoints = rows.map((row) => ({
    ...row,
    patterns: patternsForDelivery(row),
  }));
  const owners =
    news.length > 1 && endpoints.some(isPersonal)
      ? (await ownersWorkspace(tx.db).executeTakeFirst())?.workspace_id
      : undefined;
  const guests = rows.some(({ trusted }) => trusted) ? await guestsAmong(tx, workspaces) : [];
  const messages = endpoints.flatMap((endpoint) => {
    const heard = news.filter((one) => {
      const own = one.workspaceId !== null && endpoint.workspace_id === one.workspaceId;
      const oversees = endpoint.trusted && !guests.includes(one.workspaceId ?? 0);
      const allowed = own || oversees || EVENT_KINDS[one.type].open;
      const unasked = own && endpoint.kind !== "webhook" && SILENCES.includes(one.type);
      const isAbout = endpoint.wallet
        ? own && endpoint.wallet === one.wallet
        : own || EVENT_KINDS[one.type].open;
      // A program written for another service expects its bodies, so it gets nothing unasked.
      const wanted =
        endpoint.wallet || endpoint.format
          ? isAbout && matches(endpoint.patterns, one.type)
          : unasked || hears(endpoint.patterns, one.type);
      return allowed && wanted && one.only?.(endpoint) !== false;
    });
    const incidents = groupBy(endpoint.format ? heard.map(withDepth) : heard, (one) =>
      one.incident && isPersonal(endpoint) ? `${one.type} ${one.incident.key}` : one,
    );
    const home = endpoint.workspace_id ?? owners;
    return [...incidents.values()].map((group) => messageOf(mergeIncident(group, home), endpoint));
  });
  await post(tx, messages);
}

/**
 * Makes one message of an incident's events. Anyone can watch the same coins under a misleading
 * name, so the text comes from the reader's own workspace, or else a phone, and only then another
 * workspace.
 */
export function mergeIncident(group: News[], home: number | undefined): News {
  const distance = ({ workspaceId }: News): number =>
    workspaceId === home ? 0 : workspaceId === null ? 1 : 2;
  const [lead, ...others] = group.toSorted(
    (a, b) => distance(a) - distance(b) || (a.incident?.rank ?? 0) - (b.incident?.rank ?? 0),
  ) as [News, ...News[]];
  if (others.length === 0) return lead;
  const ids = group.flatMap(({ stateId }) => stateId ?? []);
  const names = [...new Set(others.map(({ incident }) => incident?.name))].filter(
    (name) => name !== lead.incident?.name,
  );
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "";
  const also = `\n\nThis also concerns ${names.slice(0, MOST_NAMED).join(", ")}${more}.`;
  return {
    ...lead,
    body: lead.body + (names.length > 0 ? also : ""),
    ...(lead.stateId && { stateId: Math.max(...ids), firstStateId: Math.min(...ids) }),
  };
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
    alert_state_id: news.stateId ?? null,
    first_state_id: news.firstStateId ?? news.stateId ?? null,
    reminder: news.reminder ?? 0,
    simulation: news.simulation ? 1 : 0,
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
