import { groupBy } from "../base/batches.ts";
import { DAY, MINUTE, type Millis, SECOND, sleep } from "../base/clock.ts";
import { reasonOf } from "../base/errors.ts";
import { Loop, type Runtime } from "../base/loop.ts";
import type { Store } from "../store/store.ts";
import type { Channel, Letter, Outcome, Topic } from "./channel.ts";
import { amend, anyDue, type Claim, type Delivery, LEASE, lease, PRIORITY } from "./outbox.ts";
import { RECEIPT_DELAY, type Result, settleReceipts, settleSends } from "./settle.ts";

const RECEIPTS_PER_CALL = 300;

/** Expo forgets a receipt after this long. */
const RECEIPT_LIFE: Millis = DAY;

export interface DispatcherParts extends Runtime {
  store: Store;
  channel: Channel;
  topics: Record<string, Topic>;
  /** Told how long each alert took, from detection to its first message being accepted. */
  alertDelivered(delay: Millis): void;
}

/** Drains one channel's share of the outbox, at least once. Nothing is sent inside a transaction. */
export class Dispatcher {
  readonly #parts: DispatcherParts;
  readonly #sending: Loop;
  readonly #underway = new Map<Promise<void>, Delivery[]>();
  #complainedAt = Number.NEGATIVE_INFINITY;

  constructor(parts: DispatcherParts) {
    this.#parts = parts;
    this.#sending = new Loop(parts, {
      purpose: `send to ${parts.channel.name}`,
      period: () => SECOND,
      step: () => this.#sendNext(),
    });
  }

  /** Runs until the tower stops, and then finishes the sends that are under way. */
  async run(): Promise<void> {
    const { store, signal, channel } = this.#parts;
    store.on("outbox", signal, this.#sending.wake);
    const receipts = new Loop(this.#parts, {
      purpose: `read receipts from ${channel.name}`,
      period: () => 10 * SECOND,
      step: () => this.#readReceipts(),
    });
    await Promise.all([this.#sending.run(), receipts.run()]);
    await Promise.all(this.#underway.keys());
  }

  async #claim(state: Claim["state"], limit: number): Promise<Delivery[]> {
    const { store, channel, clock, signal } = this.#parts;
    const except = [...this.#underway.values()].flat().map(({ id }) => id);
    const claim = (): Claim => ({ channel: channel.name, state, limit, except, now: clock.now() });
    if (signal.aborted || !(await anyDue(store.db, claim()))) return [];
    return store.write((tx) => lease(tx, claim()));
  }

  async #sendNext(): Promise<"again" | undefined> {
    const { channel } = this.#parts;
    if (this.#underway.size >= channel.concurrency) return;
    await channel.ready();
    const deliveries = await this.#claim("waiting", channel.batchSize);
    if (deliveries.length === 0) return;
    const work = this.#holding(deliveries, () => this.#send(deliveries))
      .catch((error: unknown) => this.#complain(deliveries.length, reasonOf(error)))
      .finally(() => {
        this.#underway.delete(work);
        this.#sending.wake();
      });
    this.#underway.set(work, deliveries);
    return "again";
  }

  /** Renews the lease for as long as `work` lasts. If that fails, the worst is a duplicate. */
  async #holding(deliveries: Delivery[], work: () => Promise<void>): Promise<void> {
    const { store, clock } = this.#parts;
    const over = new AbortController();
    const renewing = (async () => {
      for (;;) {
        await sleep(clock, LEASE / 3, over.signal);
        if (over.signal.aborted) return;
        const renewal = store.write((tx) => amend(tx, deliveries, { due_at: clock.now() + LEASE }));
        await Promise.allSettled([renewal]);
      }
    })();
    await work().finally(() => over.abort());
    await renewing;
  }

  async #send(deliveries: Delivery[]): Promise<void> {
    const { store, channel, clock, topics, log } = this.#parts;
    const letters: Letter[] = [];
    const unwanted: Delivery[] = [];
    for (const [topic, group] of groupBy(deliveries, (delivery) => delivery.topic)) {
      const wordings = await topics[topic]?.word(store.db, group, clock.now());
      for (const delivery of group) {
        const wording = wordings?.get(delivery.id);
        if (wording) letters.push({ delivery, wording });
        else unwanted.push(delivery);
      }
    }
    const sentAt = clock.now();
    const outcomes = letters.length > 0 ? await channel.send(letters) : [];
    const results = letters.map(({ delivery }, n) => ({
      delivery,
      outcome: outcomes[n] as Outcome,
    }));
    await store.write(async (tx) => {
      await amend(tx, unwanted, { state: "done", lease: null });
      await settleSends(tx, { channel, topics, now: clock.now() }, results, sentAt);
    });
    for (const { delivery, outcome } of results) {
      if (outcome.kind !== "accepted" || delivery.priority === PRIORITY.again) continue;
      if (delivery.urgent_since !== null)
        this.#parts.alertDelivered(clock.now() - delivery.urgent_since);
    }
    const accepted = outcomes.filter((outcome) => outcome.kind === "accepted").length;
    if (accepted > 0) log.info(`Sent ${accepted} message(s) through ${channel.name}.`);
    this.#logTrouble(outcomes);
  }

  async #readReceipts(): Promise<"again" | undefined> {
    const { store, channel, clock, topics } = this.#parts;
    const deliveries = await this.#claim("sent", RECEIPTS_PER_CALL);
    if (deliveries.length === 0) return;
    const receipts = await channel.receipts(deliveries.map(({ ticket }) => ticket ?? ""));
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
      await settleReceipts(tx, { channel, topics, now }, results);
    });
    this.#logTrouble([...receipts.values()]);
    return "again";
  }

  #logTrouble(outcomes: Outcome[]): void {
    const { log, channel } = this.#parts;
    const gone = outcomes.filter((outcome) => outcome.kind === "unreachable").length;
    if (gone > 0)
      log.warn(`${gone} message(s) are held: ${channel.name} cannot reach the recipient.`);
    const failures = outcomes.filter((outcome) => outcome.kind === "failed");
    if (failures[0]) this.#complain(failures.length, failures[0].reason);
  }

  #complain(count: number, reason: string): void {
    const { log, clock, channel } = this.#parts;
    const loud = clock.now() - this.#complainedAt >= MINUTE;
    if (loud) this.#complainedAt = clock.now();
    log[loud ? "warn" : "debug"](
      `Cannot deliver ${count} message(s) through ${channel.name}: ${reason}. Still trying.`,
    );
  }
}
