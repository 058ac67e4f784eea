import { DAY, HOUR, type Millis, SECOND, WEEK } from "../../lib/clock.ts";
import { eventOf } from "../delivery/event.ts";
import type { Visibility } from "../delivery/events.ts";
import { fanOut, type News, type Recipient } from "../delivery/fan-out.ts";
import { dropReminders } from "../delivery/messages.ts";
import { Loop } from "../scheduler/loop.ts";
import { DamagedColumn } from "../store/columns.ts";
import { type Context, type Db, type Tx, writeUnderLock } from "../store/store.ts";
import { type AlertKind, type AlertState, awaiting, nextReminderAt, statesOf } from "./alerts.ts";

const BATCH = 100;

/** How many alerts of the same incident are reminded of early, so that they share one message. */
const MOST_JOINED = 400;

/** They go at most this early, so that a stranger's watches cannot have anyone reminded all the time. */
const EARLIEST_JOIN: Millis = 5 * HOUR;

/** After downtime the last reminder may be late. More than a day late, it is not sent. */
const WORTH_REMINDING: Millis = WEEK + DAY;

/** Sends the open alerts to new endpoints, which may be replacing ones that did not work. */
export type Ringer = (
  tx: Tx,
  endpointIds: number[],
  now: Millis,
  visibility: Visibility,
) => Promise<void>;

/** An alert whose feature has a damaged row for it goes on in the words with which it was raised. */
async function describeEach(
  db: Db,
  kind: AlertKind,
  states: AlertState[],
  now: Millis,
): Promise<(News | undefined)[]> {
  try {
    return await kind.describe(db, states, now);
  } catch (error) {
    if (!(error instanceof DamagedColumn)) throw error;
    if (states.length === 1) return states.map((state) => eventOf({ ...state, data: "{}" }));
    return (await Promise.all(states.map((state) => describeEach(db, kind, [state], now)))).flat();
  }
}

/** Those of these alerts whose danger lasts, each with its message for whoever has not answered. */
export async function currentEvents(
  db: Db,
  kind: AlertKind,
  states: AlertState[],
  now: Millis,
): Promise<[AlertState, News][]> {
  const described = await describeEach(db, kind, states, now);
  return states.flatMap((state, n): [AlertState, News][] => {
    const news = described[n];
    if (!news) return [];
    const only = (endpoint: Recipient): boolean =>
      (endpoint.trusted ? state.awaits_tower : state.awaits_holder) === 1;
    // A fee bump changes the txid, but not the incident.
    const incident = news.incident && { ...news.incident, key: state.incident };
    return [[state, { ...news, at: now, stateId: state.id, incident, only }]];
  });
}

/** Reminds endpoints by the clock, whether or not the last message reached them. */
export function reminderLoop(context: Context, kind: AlertKind): Loop {
  const { store, clock } = context;
  return new Loop(context, {
    purpose: `queue reminders of ${kind.type}`,
    period: () => 10 * SECOND,
    async step() {
      if ((await due(store.db, kind, clock.now())).length === 0) return;
      await writeUnderLock(store, (tx) => remind(tx, kind, clock.now()));
      return "again";
    },
  });
}

function due(db: Db, kind: AlertKind, now: Millis): Promise<AlertState[]> {
  const dueNow = statesOf(db, kind).where("remind_at", "<=", now);
  return dueNow.orderBy("remind_at").orderBy("id").limit(BATCH).execute();
}

async function remind(tx: Tx, kind: AlertKind, now: Millis): Promise<void> {
  const dueNow = await due(tx.db, kind, now);
  if (dueNow.length === 0) return;
  const joined = await tx.db
    .selectFrom("alert_states")
    .selectAll()
    .where("incident", "in", [...new Set(dueNow.map(({ incident }) => incident))])
    .where("remind_at", "<=", now + EARLIEST_JOIN)
    .orderBy("id")
    .limit(MOST_JOINED)
    .execute();
  const states = [...new Map([...dueNow, ...joined].map((state) => [state.id, state])).values()];
  const recent = states.filter(({ at }) => now - at < WORTH_REMINDING);
  const active = new Map(await currentEvents(tx.db, kind, recent, now));
  for (const state of states) {
    const remind_at = nextReminderAt(state.at, now) ?? null;
    const reminders = state.reminders + (active.has(state) ? 1 : 0);
    const update = tx.db.updateTable("alert_states").where("id", "=", state.id);
    await update.set({ remind_at, reminders }).execute();
  }
  // Drop the earlier reminders, so that a channel which was down gets only the latest.
  const queued = await tx.db
    .selectFrom("messages")
    .select("id")
    .where("alert_state_id", "in", [0, ...[...active.keys()].map(({ id }) => id)])
    .where("state", "=", "pending")
    .execute();
  await dropReminders(
    tx,
    queued.map(({ id }) => id),
  );
  await fanOut(
    tx,
    [...active].map(([state, news]) => asReminder(news, state)),
  );
}

/** An alert's message once more. It is not an event: nothing new has happened. */
function asReminder(news: News, { at, reminders }: AlertState): News {
  const hours = Math.round((news.at - at) / HOUR);
  const age = `Nobody has answered. First detected ${hours < 1 ? "within the hour" : `${hours} h ago`}.`;
  const words = { title: `Reminder: ${news.title}`, body: `${age} ${news.body}` };
  return { ...news, ...words, reminder: reminders + 1 };
}

export function openAlertSender(kinds: AlertKind[]): Ringer {
  return async (tx, endpointIds, now, visibility) => {
    if (endpointIds.length === 0) return;
    const only = ({ id }: Recipient): boolean => endpointIds.includes(id);
    for (const kind of kinds) {
      const states = await awaiting(tx.db, visibility)
        .where("type", "=", kind.type)
        .where("at", ">", now - WEEK)
        .orderBy("id", "desc")
        .limit(BATCH)
        .execute();
      const open = await currentEvents(tx.db, kind, states, now);
      await fanOut(
        tx,
        open.map(([, news]) => ({ ...news, only })),
      );
    }
  };
}
