import { MINUTE, type Millis, type Pause, remaining, SECOND, sleep } from "../../lib/clock.ts";
import { ANSWER_PATH, answerToken, DRILL_PATH } from "../alerts/answer-links.ts";
import type { Secret } from "../store/secret.ts";
import { recordAttempt } from "./attempts.ts";
import type { OutgoingMessage, Result } from "./channels/channel.ts";
import type { Channels } from "./channels/index.ts";
import { type Endpoint, findEndpoint, secretsOf } from "./endpoints.ts";
import { eventOf } from "./event.ts";
import { FREEZE_PATH, freezeToken } from "./freeze-links.ts";
import { forget, isAlert, LANES, type Message, unqueue } from "./messages.ts";
import type { Delivery } from "./outbox.ts";
import { Dispatcher, type DispatcherParts } from "./outbox.ts";

/** A receiver that hangs takes up one slot in each lane. A slot costs only a socket. */
const CONCURRENCY = { urgent: 1000, routine: 250 };
const CLAIM = 100;

/** However long a pause a receiver asks for, a new message is tried after this. */
const LONGEST_REST = { urgent: MINUTE, routine: 15 * MINUTE };

/** When a pause ends, urgent messages get this head start over routine ones. */
const HEAD_START: Millis = SECOND / 4;

type LaneName = keyof typeof LANES;

export interface EndpointSenderParts extends DispatcherParts {
  secret: Secret;
  channels: Channels;
  /** The tower's URL as people reach it. */
  publicUrl(): string;
  alertDelivered(delay: Millis): void;
}

/**
 * Sends queued messages. Endpoints are served in parallel, each with one message at a time in a
 * lane.
 */
export class EndpointSender {
  readonly #parts: EndpointSenderParts;
  readonly #lanes: Record<LaneName, Dispatcher>;
  readonly #rests = { urgent: new Map<number, Pause>(), routine: new Map<number, Pause>() };

  constructor(parts: EndpointSenderParts) {
    this.#parts = parts;
    const open = (lane: LaneName): Dispatcher =>
      new Dispatcher(parts, {
        name: LANES[lane],
        concurrency: CONCURRENCY[lane],
        nextClaim: async () => ({ limit: CLAIM, busy: this.#busy(lane) }),
        deliver: ([delivery]) => this.#deliver(lane, delivery as Delivery),
      });
    this.#lanes = { urgent: open("urgent"), routine: open("routine") };
  }

  async run(): Promise<void> {
    await Promise.all([this.#lanes.urgent.run(), this.#lanes.routine.run()]);
  }

  /** Tries a stored message once, now, and records that. `delivery` is its place in the outbox. */
  async send(message: Message, endpoint: Endpoint, delivery?: Delivery): Promise<Result> {
    const { store, secret, clock, channels } = this.#parts;
    const at = clock.now();
    const result = await channels.send(
      secret.unseal("endpoints.url_sealed", endpoint),
      this.#noteOf(message),
      {
        trusted: endpoint.trusted === 1,
        secrets: secretsOf(endpoint, secret, at),
        formatted: endpoint,
      },
    );
    if (result.kind === "throttled") this.#rest(endpoint.id, result.retryAfter ?? 5 * SECOND);
    if (result.kind === "delivered" && result.rest) this.#rest(endpoint.id, result.rest);
    await store.write((tx) => recordAttempt(tx, this.#parts, { message, delivery, result, at }));
    return result;
  }

  #noteOf(message: Message): OutgoingMessage {
    const { secret, publicUrl } = this.#parts;
    const isDrill = message.type === "protection.drill" && message.event_id !== null;
    const link = `${publicUrl()}${isDrill ? DRILL_PATH : ANSWER_PATH}/${answerToken(secret, message.uid)}`;
    const event = eventOf(message);
    const freeze = !message.simulation && freezeToken(secret, event, message.endpoint_id);
    return {
      ...event,
      id: message.uid,
      eventId: message.event_id,
      reminder: message.reminder,
      simulation: message.simulation === 1,
      answerUrl: isAlert(message) || isDrill ? link : undefined,
      freezeUrl: freeze ? `${publicUrl()}${FREEZE_PATH}/${freeze}` : undefined,
    };
  }

  async #deliver(lane: LaneName, delivery: Delivery): Promise<void> {
    const { store, clock, channels } = this.#parts;
    const query = store.db.selectFrom("messages").selectAll().where("id", "=", delivery.subject_id);
    const message = await query.executeTakeFirst();
    const endpoint = await findEndpoint(store.db, delivery.recipient_id);
    if (!message || !endpoint) return store.write((tx) => unqueue(tx, [delivery.subject_id]));
    if (endpoint.format && channels.formats.skips(endpoint, this.#noteOf(message)))
      return store.write((tx) => forget(tx, [message.id]));
    const result = await this.send(message, endpoint, delivery);
    if (lane === "urgent") this.#lanes.routine.loop.wake();
    if (result.kind !== "delivered") {
      this.#lanes[lane].logFailure(1, `${endpoint.kind} ${endpoint.id}: ${result.reason}`);
    } else if (isAlert(message) && message.reminder === 0) {
      this.#parts.alertDelivered(clock.now() - message.queued_at);
    }
  }

  #busy(lane: LaneName): number[] {
    const rests = this.#rests[lane];
    for (const [id, rest] of rests) {
      if (remaining(rest, this.#parts.clock.now()) === 0) rests.delete(id);
    }
    const { urgent, routine } = this.#lanes;
    const underway = [...urgent.underway, ...(lane === "routine" ? routine.underway : [])];
    return [...rests.keys(), ...underway.map(({ recipient_id }) => recipient_id)];
  }

  #rest(endpointId: number, asked: Millis): void {
    const { clock, signal } = this.#parts;
    for (const lane of ["urgent", "routine"] as const) {
      const length = Math.min(asked, LONGEST_REST[lane]) + (lane === "routine" ? HEAD_START : 0);
      this.#rests[lane].set(endpointId, { from: clock.now(), length });
      void sleep(clock, length, signal).then(this.#lanes[lane].loop.wake);
    }
  }
}
