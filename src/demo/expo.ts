import { EventEmitter } from "node:events";
import type { IncomingMessage } from "node:http";
import { json } from "node:stream/consumers";
import type { Message } from "../core/delivery/push/topic.ts";
import { groupBy } from "../lib/batches.ts";
import { type Clock, type Millis, SECOND, systemClock } from "../lib/clock.ts";
import { type Answer, StandIn } from "./stand-in.ts";

export interface Push extends Message {
  to: string;
}

const refuse = (status: number, code: string, details?: unknown): Answer => ({
  status,
  body: { errors: [{ code, message: code, details }] },
});

const failure = (to: string, error: string): object => ({
  status: "error",
  message: `"${to}" could not be reached`,
  details: { error },
});

/** A fake of Expo's push service, with its limits. Emits "push" for each delivery to a phone. */
export class ExpoStandIn extends StandIn {
  readonly events = new EventEmitter();
  readonly delivered: Push[] = [];
  /** The code of every whole request that was refused. */
  readonly refusals: string[] = [];
  /** By token: the error to put in its ticket, or in its receipt, and its project. */
  readonly ticketErrors = new Map<string, string>();
  readonly receiptErrors = new Map<string, string>();
  readonly projects = new Map<string, string>();
  accessToken: string | undefined;
  readonly #clock: Clock;
  readonly #receipts = new Map<string, object>();
  #recent: Millis[] = [];

  constructor(clock: Clock = systemClock) {
    super();
    this.#clock = clock;
  }

  protected async answer(request: IncomingMessage): Promise<Answer> {
    const answer = this.#route(request, await json(request));
    const { errors } = answer.body as { errors?: { code: string }[] };
    if (errors?.[0]) this.refusals.push(errors[0].code);
    return answer;
  }

  #route({ url, headers }: IncomingMessage, body: unknown): Answer {
    if (this.accessToken && headers.authorization !== `Bearer ${this.accessToken}`) {
      return refuse(401, "UNAUTHORIZED");
    }
    if (url === "/--/api/v2/push/send") return this.#send([body].flat() as Push[]);
    if (url !== "/--/api/v2/push/getReceipts") return refuse(404, "NOT_FOUND");
    const { ids } = body as { ids: string[] };
    if (ids.length > 1000) return refuse(400, "PUSH_TOO_MANY_RECEIPTS");
    const data = Object.fromEntries(ids.map((id) => [id, this.#receipts.get(id)]));
    return { status: 200, body: { data } };
  }

  #send(pushes: Push[]): Answer {
    const now = this.#clock.now();
    if (pushes.length > 100) return refuse(400, "PUSH_TOO_MANY_NOTIFICATIONS");
    const tokens = pushes.map(({ to }) => to);
    if (!tokens.every((to) => /^Expo(nent)?PushToken\[.+\]$/.test(to))) {
      return refuse(400, "VALIDATION_ERROR");
    }
    const projects = groupBy(tokens, (to) => this.projects.get(to) ?? "@rewind/app");
    if (projects.size > 1) {
      return refuse(400, "PUSH_TOO_MANY_EXPERIENCE_IDS", Object.fromEntries(projects));
    }
    this.#recent = this.#recent.filter((at) => now - at < SECOND);
    if (this.#recent.length + pushes.length > 600) return refuse(429, "TOO_MANY_REQUESTS");
    this.#recent.push(...pushes.map(() => now));
    return { status: 200, body: { data: pushes.map((push) => this.#ticket(push)) } };
  }

  #ticket(push: Push): object {
    const rejected = this.ticketErrors.get(push.to);
    if (rejected) return failure(push.to, rejected);
    const tooBig = Buffer.byteLength(JSON.stringify(push)) > 4096;
    const lost = tooBig ? "MessageTooBig" : this.receiptErrors.get(push.to);
    const id = `ticket-${this.#receipts.size}`;
    this.#receipts.set(id, lost ? failure(push.to, lost) : { status: "ok" });
    if (!lost) {
      this.delivered.push(push);
      this.events.emit("push", push);
    }
    return { status: "ok", id };
  }
}
