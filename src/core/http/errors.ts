import type { FastifyError, FastifyReply, FastifyRequest } from "fastify";
import { hasZodFastifySchemaValidationErrors } from "fastify-type-provider-zod";
import { SECOND } from "../../lib/clock.ts";
import { reasonOf, Unanswered } from "../../lib/errors.ts";
import { TooMuchWaiting } from "../../lib/fair-queue.ts";
import { Refusal, tooLarge } from "./refusal.ts";

const BODY_ERRORS: Record<string, string> = {
  FST_ERR_CTP_EMPTY_JSON_BODY: "body: must be a JSON object",
  FST_ERR_CTP_INVALID_JSON_BODY: "body: not valid JSON",
  FST_ERR_CTP_INVALID_MEDIA_TYPE: "Content-Type: must be application/json",
};

function refusalOf(error: FastifyError, { routeOptions }: FastifyRequest): Refusal | undefined {
  if (error instanceof Refusal) return error;
  if (error instanceof Unanswered) return new Refusal(503, error.message);
  if (error instanceof TooMuchWaiting)
    return new Refusal(429, error.message, { retryAfter: 5 * SECOND });
  if (hasZodFastifySchemaValidationErrors(error)) {
    const [issue] = error.validation;
    const field = issue?.instancePath
      .slice(1)
      .replace(/\/(\d+)/g, "[$1]")
      .replaceAll("/", ".");
    return new Refusal(400, `${field || error.validationContext}: ${issue?.message}`);
  }
  if (error.code === "FST_ERR_CTP_BODY_TOO_LARGE") {
    return tooLarge(routeOptions.bodyLimit);
  }
  const status = error.statusCode ?? 500;
  return status < 500 ? new Refusal(status, BODY_ERRORS[error.code] ?? error.message) : undefined;
}

/** Replies with `{error}`. An error that is not the client's fault is logged, and becomes a 503. */
export function sendError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  let refusal = refusalOf(error, request);
  if (!refusal) {
    request.log.error(`Cannot answer ${request.routeOptions.url}: ${reasonOf(error)}.`);
    refusal = new Refusal(503, "The tower cannot do this right now. Try again.", {
      retryAfter: 5 * SECOND,
    });
  }
  if (refusal.retryAfter) reply.header("retry-after", Math.ceil(refusal.retryAfter / SECOND));
  const more = /^\/+api\//i.test(request.url) && { code: refusal.code, requestId: request.id };
  reply.code(refusal.status).send({ error: refusal.message, ...refusal.fields, ...more });
}
