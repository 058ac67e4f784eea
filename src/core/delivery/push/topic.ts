import type { Millis } from "../../../lib/clock.ts";
import type { Db, Tx } from "../../store/store.ts";
import type { Delivery } from "../outbox.ts";

export interface Message {
  title: string;
  body: string;
  data: Record<string, string | number>;
}

/** Writes a message, as fully as `fits` allows. */
export type Wording = (fits: (message: Message) => boolean) => Message;

/** A kind of message, owned by the feature that queues it. */
export interface Topic {
  /** Writes each delivery's text just before it is sent. One that is left out is no longer wanted. */
  word(db: Db, deliveries: Delivery[], now: Millis): Promise<Map<number, Wording>>;
  delivered(tx: Tx, deliveries: Delivery[], now: Millis): Promise<void>;
  /** A receipt shows that these did not arrive after all. They will be sent again. */
  undelivered(tx: Tx, deliveries: Delivery[]): Promise<void>;
}

export interface PendingPush {
  delivery: Delivery;
  wording: Wording;
}

export type Outcome =
  /** With a ticket, a receipt will tell more. */
  | { kind: "accepted"; ticket?: string | undefined }
  /**
   * `recipient` is set when only this recipient seems affected, so quick retries will not help.
   * `perhapsAll` adds that everyone may be affected, until another message gets through.
   */
  | { kind: "failed"; reason: string; recipient?: boolean; perhapsAll?: boolean; tooBig?: boolean }
  | { kind: "unreachable" };

/** A way of reaching phones. */
export interface PushService {
  readonly name: string;
  readonly batchSize: number;
  /** Batches that may be under way at once. */
  readonly concurrency: number;
  /** Resolves when a batch could go at once, so that the most urgent is picked at that moment. */
  ready(): Promise<void>;
  /** One outcome for each push, in order. */
  send(pendingPushes: PendingPush[]): Promise<Outcome[]>;
  /** The final outcome of each of these tickets that has one yet. */
  receipts(tickets: string[]): Promise<Map<string, Outcome>>;
  /** Stops writing to a recipient. Returns false if it has shown life since `asOf`. */
  suspend(tx: Tx, recipientId: number, asOf: Millis): Promise<boolean>;
}
