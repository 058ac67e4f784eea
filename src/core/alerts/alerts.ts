// The life of an alert: a feature raises it, and it ends when each party has acknowledged it or a
// newer one supersedes it. The parties are its workspace and the tower's owner. Each answers for
// itself, so that nobody can silence somebody else.
import type { Selectable } from "kysely";
import { batches, inBatches } from "../../lib/batches.ts";
import { type Clock, DAY, HOUR, type Millis, WEEK } from "../../lib/clock.ts";
import type { Actor, Audit } from "../accounts/index.ts";
import { columnsOf, eventOf } from "../delivery/event.ts";
import type { EventType } from "../delivery/event-types.ts";
import { recordEvents, type Visibility } from "../delivery/events.ts";
import type { News, Recipient } from "../delivery/fan-out.ts";
import { dropReminders, type Message, ownersWorkspace } from "../delivery/messages.ts";
import type { Scope } from "../http/access.ts";
import { PRUNE_BATCH, type Pruner } from "../store/prune.ts";
import type { Schema } from "../store/schema.ts";
import { type Db, type Tx, takeLock } from "../store/store.ts";

export type AlertState = Selectable<Schema["alert_states"]>;

/** An event that, if it has a `subjectId`, reminds until it is answered. */
export type RaisedEvent = News & { subjectId?: number | undefined };

/** One alert that was answered, and the parties for which that counts. */
export interface Answer {
  state: AlertState;
  holder: boolean;
  tower: boolean;
}

export interface AnswerParts {
  audit: Audit;
  clock: Clock;
}

/** What a feature tells the core about its alerts. */
export interface AlertKind {
  /** The event that raises it. */
  type: EventType;
  /**
   * Each alert's current message, in order. Undefined while its danger is over, so no reminder is
   * sent.
   */
  describe(db: Db, states: AlertState[], now: Millis): Promise<(News | undefined)[]>;
  /**
   * For alerts that the feature has routes for: records, announces and audits their answers. The
   * other kinds are warnings, which `/api/warnings` lists and answers.
   */
  answered?(tx: Tx, answers: Answer[], who: Actor, parts: AnswerParts): Promise<void>;
  /** For a warning that is not about vaults: the scope that an API key needs as well, to see it. */
  scope?: Scope;
}

/** A warning that repeats in the words with which it was raised, for as long as `holds`. */
export function plainWarning(
  type: EventType,
  holds: (db: Db, state: AlertState) => Promise<unknown>,
  scope?: Scope,
): AlertKind {
  const describe = async (db: Db, state: AlertState): Promise<News | undefined> =>
    (await holds(db, state)) ? eventOf(state) : undefined;
  return {
    type,
    describe: (db, states) => Promise.all(states.map((state) => describe(db, state))),
    ...(scope && { scope }),
  };
}

/** An alert is kept for as long as its events are. */
export const ALERTS_KEPT_FOR: Millis = 90 * DAY;

const FLAG_CHANNEL: Recipient = { id: 0, workspace_id: null, trusted: 1 };

/** When to remind next, or undefined once a week has passed. */
export function nextReminderAt(firstDetectedAt: Millis, lastSentAt: Millis): Millis | undefined {
  // A vault's delay is usually three days, so the first day is the one to insist on.
  const at = lastSentAt + (lastSentAt - firstDetectedAt < DAY ? 6 * HOUR : DAY);
  return at <= firstDetectedAt + WEEK ? at : undefined;
}

/** Records events, and opens an alert for each that has a subject. */
export async function raise(tx: Tx, events: RaisedEvent[]): Promise<void> {
  await recordEvents(tx, await openAlerts(tx, events));
}

/** Opens alerts without sending them. Each supersedes any earlier one of its type and subject. */
export async function openAlerts(
  tx: Tx,
  events: RaisedEvent[],
  remindAt?: Millis,
): Promise<News[]> {
  const rows = events.flatMap((news) => {
    const { type, at, subjectId, workspaceId } = news;
    if (subjectId === undefined) return [];
    return {
      ...columnsOf(news),
      subject_id: subjectId,
      incident: `${type} ${news.incident?.key ?? subjectId}`,
      awaits_holder: workspaceId === null ? 0 : 1,
      awaits_tower: news.only?.(FLAG_CHANNEL) === false ? 0 : 1,
      remind_at: remindAt ?? nextReminderAt(at, at),
      reminders: 0,
    } as const;
  });
  for (const type of new Set(rows.map((row) => row.type as EventType))) {
    const subjects = rows.filter((row) => row.type === type).map((row) => row.subject_id);
    await end(tx, type, subjects, "superseded");
  }
  const stored = await inBatches(rows, (batch) =>
    tx.db
      .insertInto("alert_states")
      .values(batch)
      .returning(["id", "type", "subject_id"])
      .execute(),
  );
  const ids = new Map(stored.map(({ id, type, subject_id }) => [`${type} ${subject_id}`, id]));
  return events.map((news) => ({ ...news, stateId: ids.get(`${news.type} ${news.subjectId}`) }));
}

/** Ends alerts for every party. Their answer links then say why. */
export async function end(
  tx: Tx,
  type: EventType,
  subjectIds: number[],
  ended: NonNullable<AlertState["ended"]>,
): Promise<void> {
  for await (const ids of batches(subjectIds)) {
    await takeLock(tx, "events");
    const states = await tx.db
      .updateTable("alert_states")
      .set({ ended, awaits_holder: 0, awaits_tower: 0, remind_at: null })
      .where("type", "=", type)
      .where("subject_id", "in", ids)
      .where("ended", "is", null)
      .returning(["id", "incident"])
      .execute();
    await dropNeedlessReminders(tx, states);
  }
}

/**
 * Ends those of these subjects' alerts whose danger is over. Call it just before deleting a
 * subject.
 */
export async function endIfOver(
  tx: Tx,
  kind: AlertKind,
  subjectIds: number[],
  now: Millis,
): Promise<void> {
  const states = await inBatches(subjectIds, (ids) =>
    statesOf(tx.db, kind).where("subject_id", "in", ids).where("ended", "is", null).execute(),
  );
  const news = await kind.describe(tx.db, states, now);
  const over = states.filter((_, n) => !news[n]).map(({ subject_id }) => subject_id);
  await end(tx, kind.type, over, "over");
}

export function statesOf(db: Db, { type }: AlertKind) {
  return db.selectFrom("alert_states").selectAll().where("type", "=", type);
}

/** The alerts that await an answer from the tower's owner (`all`), or from one workspace. */
export function awaiting(db: Db, party: Visibility) {
  const all = db.selectFrom("alert_states").selectAll();
  if (party === "all") return all.where("awaits_tower", "=", 1);
  return all.where("workspace_id", "=", party).where("awaits_holder", "=", 1);
}

export function partyOf({ trusted, workspace_id }: Omit<Recipient, "id">): Visibility {
  return trusted ? "all" : (workspace_id ?? 0);
}

/**
 * The unanswered alerts that a message reported, and that its link answers. It covers no other alert
 * of the incident, or a stranger could get one answered by a harmless-looking message of their own.
 */
export function coveredBy(
  db: Db,
  incident: string,
  message: Pick<Message, "first_state_id" | "alert_state_id">,
  reader: Omit<Recipient, "id">,
) {
  return awaiting(db, partyOf(reader))
    .where("incident", "=", incident)
    .where("id", ">=", message.first_state_id)
    .where("id", "<=", message.alert_state_id);
}

/** Answers these subjects' open alerts, for the party that `who` belongs to. */
export async function acknowledge(
  tx: Tx,
  parts: AnswerParts,
  { type, answered = warningsAnswered }: Pick<AlertKind, "type" | "answered">,
  subjectIds: number[],
  who: Actor & { visibility: Visibility },
): Promise<void> {
  await takeLock(tx, "events");
  const owners = (await ownersWorkspace(tx.db).executeTakeFirst())?.workspace_id;
  const open = awaiting(tx.db, who.visibility).where("type", "=", type).orderBy("id");
  for await (const ids of batches(subjectIds)) {
    const states = await open.where("subject_id", "in", ids).execute();
    const answers = states.map((state): Answer => {
      // In the owner's own workspace, the two parties are the same people.
      const both = state.workspace_id === owners;
      const tower = who.visibility === "all";
      return { state, holder: both || !tower, tower: both || tower };
    });
    for (const { state, holder, tower } of answers) {
      const awaits_holder = holder ? 0 : state.awaits_holder;
      const awaits_tower = tower ? 0 : state.awaits_tower;
      const remind_at = awaits_holder || awaits_tower ? state.remind_at : null;
      const update = tx.db.updateTable("alert_states").where("id", "=", state.id);
      await update.set({ awaits_holder, awaits_tower, remind_at }).execute();
    }
    await dropNeedlessReminders(tx, states);
    await answered(tx, answers, who, parts);
  }
}

async function warningsAnswered(
  tx: Tx,
  answers: Answer[],
  { actor }: Actor,
  { audit, clock }: AnswerParts,
): Promise<void> {
  for (const { state, holder } of answers) {
    const workspaceId = holder ? state.workspace_id : null;
    const data = { warningId: state.id, warningType: state.type, alertId: state.alert_id };
    const event: News = {
      ...eventOf(state),
      type: "warning.acknowledged",
      at: clock.now(),
      workspaceId,
      title: `Acknowledged by ${actor}: ${state.title}`,
      body: "That stops reminders. It does not protect the coins.",
      data: { ...data, by: actor },
    };
    await recordEvents(tx, [event]);
    await audit.record(tx, { actor, workspaceId }, event.type, data);
  }
}

/** Drops the queued reminders that no longer cover any unanswered alert. */
async function dropNeedlessReminders(
  tx: Tx,
  states: Pick<AlertState, "id" | "incident">[],
): Promise<void> {
  if (states.length === 0) return;
  const queued = await tx.db
    .selectFrom("alert_states")
    .innerJoin("messages", "alert_state_id", "alert_states.id")
    .innerJoin("endpoints", "endpoints.id", "endpoint_id")
    .select(["incident", "messages.id", "first_state_id", "alert_state_id"])
    .select(["trusted", "endpoints.workspace_id"])
    .where("incident", "in", [...new Set(states.map(({ incident }) => incident))])
    .where("messages.state", "=", "pending")
    .execute();
  const needless: number[] = [];
  for (const message of queued.filter((one) => states.some((state) => reports(one, state)))) {
    const open = coveredBy(tx.db, message.incident, message, message);
    if (!(await open.limit(1).executeTakeFirst())) needless.push(message.id);
  }
  await dropReminders(tx, needless);
}

function reports(
  message: Pick<Message, "first_state_id" | "alert_state_id"> & { incident: string },
  { id, incident }: Pick<AlertState, "id" | "incident">,
): boolean {
  const [first, last] = [message.first_state_id ?? 0, message.alert_state_id ?? 0];
  return message.incident === incident && first <= id && id <= last;
}

/** When a message about each of these subjects' alerts first reached a channel that `reader` may see. */
export async function firstDeliveries(
  db: Db,
  type: EventType,
  subjectIds: number[],
  reader: Visibility,
): Promise<Map<number, Millis>> {
  const states = await db
    .selectFrom("alert_states")
    .select(["id", "subject_id", "incident", "workspace_id"])
    .where("type", "=", type)
    .where("subject_id", "in", [0, ...subjectIds])
    .execute();
  if (states.length === 0) return new Map();
  const ids = states.map(({ id }) => id);
  const delivered = await db
    .selectFrom("alert_states")
    .innerJoin("messages", "alert_state_id", "alert_states.id")
    .innerJoin("endpoints", "endpoints.id", "endpoint_id")
    // A replay is a later attempt, and changes nothing here.
    .innerJoin("attempts", "message_id", "messages.id")
    .select(["incident", "first_state_id", "alert_state_id", "attempts.at as sentAt"])
    .select(["trusted", "endpoints.workspace_id"])
    .where("incident", "in", [...new Set(states.map(({ incident }) => incident))])
    .where("alert_states.id", ">=", Math.min(...ids))
    .where("first_state_id", "<=", Math.max(...ids))
    .where("attempts.error", "is", null)
    .$if(reader !== "all", (query) => query.where("endpoints.workspace_id", "=", Number(reader)))
    .orderBy("attempts.at")
    .execute();
  const firsts = new Map<number, Millis>();
  for (const state of states) {
    const at = delivered.find(
      (one) => reports(one, state) && (one.trusted || one.workspace_id === state.workspace_id),
    )?.sentAt;
    if (at) firsts.set(state.subject_id, at);
  }
  return firsts;
}

/** An unanswered alert that its feature still lists has to stay answerable, however old. */
export function alertPruner(kind: AlertKind): Pruner {
  return async ({ db }, now) => {
    const old = statesOf(db, kind)
      .clearSelect()
      .select("id")
      .where("at", "<", now - ALERTS_KEPT_FOR)
      .$if(kind.answered !== undefined, (query) =>
        query.where((eb) => eb.and({ awaits_holder: 0, awaits_tower: 0 })),
      )
      .limit(PRUNE_BATCH);
    const gone = db.deleteFrom("alert_states").where("id", "in", old);
    return Number((await gone.executeTakeFirstOrThrow()).numDeletedRows);
  };
}
