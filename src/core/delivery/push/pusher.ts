import { groupBy } from "../../../lib/batches.ts";
import { DAY, type Millis, SECOND } from "../../../lib/clock.ts";
import { Loop } from "../../scheduler/loop.ts";
import { Dispatcher, type DispatcherParts } from "../dispatcher.ts";
import { amend, type Delivery, lease, PRIORITY } from "../outbox.ts";
import { RECEIPT_DELAY, type Result, settleReceipts, settleSends } from "./settle.ts";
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
