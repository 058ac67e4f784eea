import { sql } from "kysely";
import { groupBy } from "../../../lib/batches.ts";
import { backoff, DAY, MINUTE, type Millis, SECOND } from "../../../lib/clock.ts";
import { Loop } from "../../scheduler/loop.ts";
import type { Tx } from "../../store/store.ts";
import {
  amend,
  type Delivery,
  Dispatcher,
  type DispatcherParts,
  lease,
  PRIORITY,
} from "../outbox.ts";
import type { Outcome, PendingPush, PushService, Topic } from "./topic.ts";

const RECEIPTS_PER_CALL = 300;

/** Expo forgets a receipt after this long. */
const RECEIPT_LIFE: Millis = DAY;

export interface PusherParts extends DispatcherParts {
  service: PushService;
  topics: Record<string, Topic>;
  /** Told how long each alert took, from detection to its first message being accepted. */
  alertDelivered(delay: Millis): void;
}

/** Sends pushes in batches, and reads their receipts. */
export class Pusher {
  readonly #parts: PusherParts;
  readonly #dispatcher: Dispatcher;

  constructor(parts: PusherParts) {
    const { service } = parts;
    this.#parts = parts;
    this.#dispatcher = new Dispatcher(parts, {
      name: service.name,
      concurrency: service.concurrency,
      nextClaim: () => service.ready().then(() => ({ limit: service.batchSize })),
      deliver: (deliveries) => this.#send(deliveries),
    });
  }

  async run(): Promise<void> {
    const receipts = new Loop(this.#parts, {
      purpose: `read receipts from ${this.#parts.service.name}`,
      period: () => 10 * SECOND,
      step: () => this.#readReceipts(),
    });
    await Promise.all([this.#dispatcher.run(), receipts.run()]);
  }

  async #send(deliveries: Delivery[]): Promise<void> {
    const { store, service, clock, topics, log } = this.#parts;
    const pendingPushes: PendingPush[] = [];
    const unwanted: Delivery[] = [];
    for (const [topic, group] of groupBy(deliveries, (delivery) => delivery.topic)) {
      const wordings = await topics[topic]?.word(store.db, group, clock.now());
      for (const delivery of group) {
        const wording = wordings?.get(delivery.id);
        if (wording) pendingPushes.push({ delivery, wording });
        else unwanted.push(delivery);
      }
    }
    const sentAt = clock.now();
    const outcomes = pendingPushes.length > 0 ? await service.send(pendingPushes) : [];
    const results = pendingPushes.map(({ delivery }, n) => ({
      delivery,
      outcome: outcomes[n] as Outcome,
    }));
    await store.write(async (tx) => {
      await amend(tx, unwanted, { state: "done", lease: null });
      await settleSends(tx, { service, topics, now: clock.now() }, results, sentAt);
    });
    for (const { delivery, outcome } of results) {
      if (outcome.kind !== "accepted" || delivery.priority === PRIORITY.again) continue;
      if (delivery.urgent_since !== null)
        this.#parts.alertDelivered(clock.now() - delivery.urgent_since);
    }
    const accepted = outcomes.filter((outcome) => outcome.kind === "accepted").length;
    if (accepted > 0) log.info(`Sent ${accepted} message(s) through ${service.name}.`);
    this.#logTrouble(outcomes);
  }

  async #readReceipts(): Promise<"again" | undefined> {
    const { store, service, clock, topics } = this.#parts;
    const claim = { channel: service.name, state: "sent", limit: RECEIPTS_PER_CALL } as const;
    const deliveries = await lease(store, () => ({ ...claim, except: [], now: clock.now() }));
    if (deliveries.length === 0) return;
    const receipts = await service.receipts(deliveries.map(({ ticket }) => ticket ?? ""));
    const now = clock.now();
    const results: Result[] = [];
    const pending: Delivery[] = [];
    for (const delivery of deliveries) {
      const expired = now - (delivery.sent_at ?? 0) > RECEIPT_LIFE;
      const outcome = receipts.get(delivery.ticket ?? "");
      if (outcome || expired) results.push({ delivery, outcome: outcome ?? { kind: "accepted" } });
      else pending.push(delivery);
    }
    await store.write(async (tx) => {
      await amend(tx, pending, { due_at: now + RECEIPT_DELAY, lease: null });
      await settleReceipts(tx, { service, topics, now }, results);
    });
    this.#logTrouble([...receipts.values()]);
    return "again";
  }

  #logTrouble(outcomes: Outcome[]): void {
    const { log, service } = this.#parts;
    const gone = outcomes.filter((outcome) => outcome.kind === "unreachable").length;
    if (gone > 0)
      log.warn(`${gone} message(s) are held: ${service.name} cannot reach the recipient.`);
    const failures = outcomes.filter((outcome) => outcome.kind === "failed");
    if (failures[0]) this.#dispatcher.logFailure(failures.length, failures[0].reason);
  }
}

/** Expo asks for this long before a receipt is requested. */
const RECEIPT_DELAY: Millis = 15 * MINUTE;

export interface Result {
  delivery: Delivery;
  outcome: Outcome;
}

export interface Settlement {
  service: PushService;
  topics: Record<string, Topic>;
  now: Millis;
}

/** When to try again. An outage is retried eagerly; trouble with one recipient less so. */
function retryDelay(failures: number, recipientOnly: boolean): Millis {
  return backoff(failures, SECOND, recipientOnly ? 15 * MINUTE : 30 * SECOND);
}

/** Stores what became of a batch that was sent at `sentAt`. */
async function settleSends(
  tx: Tx,
  settlement: Settlement,
  results: Result[],
  sentAt: Millis,
): Promise<void> {
  const { now, topics } = settlement;
  const tickets = new Map<Delivery, string | undefined>();
  for (const { delivery, outcome } of results) {
    if (outcome.kind === "accepted") tickets.set(delivery, outcome.ticket);
    else await requeue(tx, settlement, delivery, outcome, sentAt);
  }
  const sent = { sent_at: sentAt, due_at: now + RECEIPT_DELAY, lease: null };
  const ticketed = [...tickets].filter(([, ticket]) => ticket !== undefined);
  const ticket = sql<string>`case id ${sql.join(
    ticketed.map(([{ id }, ticket]) => sql`when ${id} then ${ticket}`),
    sql` `,
  )} end`;
  const final = [...tickets.keys()].filter((delivery) => tickets.get(delivery) === undefined);
  const delivered = [
    ...(await amend(
      tx,
      ticketed.map(([delivery]) => delivery),
      { ...sent, state: "sent", ticket },
    )),
    ...(await amend(tx, final, { ...sent, state: "done" })),
  ];
  if (delivered.length > 0) {
    await clearRecipientUrgency(tx, settlement.service.name, sentAt);
    await notePush(tx, delivered, { pushed_at: now, push_error: null });
  }
  for (const [topic, deliveries] of groupBy(delivered, (delivery) => delivery.topic)) {
    await topics[topic]?.delivered(tx, deliveries, now);
  }
}

/**
 * The service works, so a push that still fails for one recipient does not count against the tower.
 */
async function clearRecipientUrgency(tx: Tx, channel: string, asOf: Millis): Promise<void> {
  await tx.db
    .updateTable("outbox")
    .set({ urgent_since: null })
    .where("state", "=", "waiting")
    .where("urgent_since", "<=", asOf)
    .where("channel", "=", channel)
    .where("priority", "=", PRIORITY.again)
    .where("failures", ">", 0)
    .execute();
}

/** Stores receipts. A push that turns out to have failed is queued again. */
async function settleReceipts(tx: Tx, settlement: Settlement, results: Result[]): Promise<void> {
  const arrived = results.filter(({ outcome }) => outcome.kind === "accepted");
  const done = { state: "done", ticket: null, lease: null } as const;
  await amend(
    tx,
    arrived.map(({ delivery }) => delivery),
    done,
  );
  for (const { delivery, outcome } of results) {
    if (outcome.kind === "accepted") continue;
    const held = await amend(tx, [delivery], { ticket: null });
    if (held.length === 0) continue;
    await settlement.topics[delivery.topic]?.undelivered(tx, held);
    await requeue(tx, settlement, delivery, outcome, delivery.sent_at ?? settlement.now);
  }
}

async function notePush(
  tx: Tx,
  deliveries: Delivery[],
  outcome: { pushed_at?: Millis; push_error: string | null },
): Promise<void> {
  const ids = deliveries.map(({ recipient_id }) => recipient_id);
  await tx.db.updateTable("devices").set(outcome).where("id", "in", ids).execute();
}

async function requeue(
  tx: Tx,
  { service, now }: Settlement,
  delivery: Delivery,
  outcome: Exclude<Outcome, { kind: "accepted" }>,
  sentAt: Millis,
): Promise<void> {
  const failures = delivery.failures + 1;
  const push_error =
    outcome.kind === "failed" ? outcome.reason : "the phone is no longer registered for pushes";
  await notePush(tx, [delivery], { push_error });
  if (outcome.kind === "unreachable") {
    const suspended = await service.suspend(tx, delivery.recipient_id, sentAt);
    const state = suspended ? "parked" : "waiting";
    const due_at = now + retryDelay(failures, true);
    await amend(tx, [delivery], { state, due_at, failures, lease: null, urgent_since: null });
    return;
  }

  const { recipient = false, perhapsAll = false, tooBig = false } = outcome;
  await amend(tx, [delivery], {
    state: "waiting",
    lease: null,
    failures,
    due_at: now + retryDelay(failures, recipient),
    priority: recipient ? PRIORITY.again : delivery.priority,
    urgent_since: recipient && !perhapsAll ? null : delivery.urgent_since,
    compact: tooBig ? 1 : delivery.compact,
  });
}
