import { STATUS_CODES } from "node:http";
import type { Millis } from "../../lib/clock.ts";

interface RefusalOptions {
  /** For programs. By default it is the status's name, such as `NOT_FOUND`. */
  code?: string;
  retryAfter?: Millis;
  /** Further fields of the reply. */
  fields?: object;
}

/** An HTTP error reply. The client sees the message. */
export class Refusal extends Error {
  readonly status: number;
  readonly code: string;
  readonly retryAfter: Millis | undefined;
  readonly fields: object | undefined;

  constructor(status: number, message: string, { code, retryAfter, fields }: RefusalOptions = {}) {
    super(message);
    this.status = status;
    this.code = code ?? (STATUS_CODES[status] ?? "Error").toUpperCase().replaceAll(" ", "_");
    this.retryAfter = retryAfter;
    this.fields = fields;
  }
}

export function tooLarge(limit: number): Refusal {
  return new Refusal(413, `body: larger than the limit of ${limit / 2 ** 20} MB`);
}
