import { MalformedError } from "../../lib/bitcoin/bytes.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { Refusal } from "../http/refusal.ts";

export interface ThreadTask {
  url: string;
  name: string;
  input: unknown;
}

/** An error loses its class on the way between threads, so those that callers tell apart are named. */
type SentError =
  | { kind: "refusal"; message: string; status: number; code: string }
  | { kind: "malformed" | "setup" | "other"; message: string };

export type Outcome = { output: unknown } | { error: SentError };

export function sendable(error: unknown): SentError {
  const message = reasonOf(error);
  if (error instanceof Refusal)
    return { kind: "refusal", message, status: error.status, code: error.code };
  if (error instanceof MalformedError) return { kind: "malformed", message };
  return { kind: error instanceof SetupError ? "setup" : "other", message };
}

export function errorFrom(sent: SentError): Error {
  if (sent.kind === "refusal") return new Refusal(sent.status, sent.message, { code: sent.code });
  return new { malformed: MalformedError, setup: SetupError, other: Error }[sent.kind](
    sent.message,
  );
}
