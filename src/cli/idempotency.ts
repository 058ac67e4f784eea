import { randomUUID } from "node:crypto";
import { SetupError } from "../lib/errors.ts";

/** The key that --idempotency-key gives, or a new one. It goes in a header, which limits its characters. */
export function idempotencyKeyIn(given: string = randomUUID()): string {
  if (/^[ -~\xa0-\xff]{1,255}$/.test(given) && given.trim()) return given;
  throw new SetupError(
    "Bad --idempotency-key: it must be 1 to 255 Latin letters, digits or marks.",
  );
}
