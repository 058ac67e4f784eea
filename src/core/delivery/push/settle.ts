import { sql } from "kysely";
import { groupBy } from "../../../lib/batches.ts";
import { backoff, MINUTE, type Millis, SECOND } from "../../../lib/clock.ts";
import type { Tx } from "../../store/store.ts";
import { amend, type Delivery, PRIORITY } from "../outbox.ts";
import type { Outcome, PushService, Topic } from "./topic.ts";

/** Expo asks for this long before a receipt is requested. */
export const RECEIPT_DELAY: Millis = 15 * MINUTE;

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
export async function settleSends(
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
  if (delivered.length > 0) await clearRecipientUrgency(tx, settlement.service.name, sentAt);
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
export async function settleReceipts(
  tx: Tx,
  settlement: Settlement,
  results: Result[],
): Promise<void> {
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

async function requeue(
  tx: Tx,
  { service, now }: Settlement,
  delivery: Delivery,
  outcome: Exclude<Outcome, { kind: "accepted" }>,
  sentAt: Millis,
): Promise<void> {
  const failures = delivery.failures + 1;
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
