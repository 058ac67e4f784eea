import { EventEmitter } from "node:events";
import type { IncomingHttpHeaders, IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { type Answer, StandIn } from "./stand-in.ts";

export interface Received {
  headers: IncomingHttpHeaders;
  body: string;
}

/** A program that takes webhooks. Emits "webhook" for each. */
export class Receiver extends StandIn {
  readonly events = new EventEmitter();
  readonly received: Received[] = [];

  protected async answer(request: IncomingMessage): Promise<Answer> {
    const one = { headers: request.headers, body: await text(request) };
    this.received.push(one);
    this.events.emit("webhook", one);
    return { status: 200, body: "OK" };
  }
}
