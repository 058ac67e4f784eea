import type { FastifyRequest } from "fastify";
import { Refusal } from "../../core/http/refusal.ts";

/** BitGo's names for the codes of Belfry's own routes. Any other is turned from SNAKE_CASE. */
const NAMES: Record<string, string> = {
  BAD_REQUEST: "Invalid",
  INSUFFICIENT_FUNDS: "InsufficientBalance",
  TOTP_REQUIRED: "NeedsOTP",
};

/** Clients look for these, to know what to ask their user for. */
const FLAGS: Record<string, object> = {
  NEEDS_UNLOCK: { needsUnlock: true, needsOTP: true },
  TOTP_REQUIRED: { needsOTP: true },
};

function nameOf(code: string): string {
  if (/[a-z]/.test(code)) return code;
  return (
    NAMES[code] ?? code.toLowerCase().replace(/(?:^|_)(.)/g, (_, first) => first.toUpperCase())
  );
}

/** A refusal that is made in this feature has BitGo's name as its code, and keeps its fields. */
export function errorBody({ message, code, fields }: Refusal, request: FastifyRequest): object {
  const name = nameOf(code);
  return {
    error: message,
    name,
    requestId: request.id,
    ...FLAGS[code],
    ...(name === code && fields),
  };
}

export const invalid = (message: string, name = "Invalid"): Refusal =>
  new Refusal(400, message, { code: name });

export const notFound = (what: string): Refusal =>
  new Refusal(404, `There is no such ${what}.`, { code: "NotFound" });

export const notServed = (reason: string): Refusal =>
  new Refusal(501, reason, { code: "NotImplemented" });
