import { randomUUID } from "node:crypto";
import type { IncomingMessage, Server as NodeServer, ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { networkInterfaces } from "node:os";
import rateLimit, { type FastifyRateLimitStore, normalizeIP } from "@fastify/rate-limit";
import {
  type FastifyBaseLogger,
  type FastifyError,
  type FastifyInstance,
  type FastifyReply,
  type FastifyRequest,
  fastify,
} from "fastify";
import {
  hasZodFastifySchemaValidationErrors,
  serializerCompiler,
  validatorCompiler,
  type ZodTypeProvider,
} from "fastify-type-provider-zod";
import { MINUTE, type Millis, SECOND, steadyNow, systemClock } from "../../lib/clock.ts";
import { codeOf, reasonOf, SetupError, Unanswered } from "../../lib/errors.ts";
import { TooMuchWaiting } from "../../lib/fair-queue.ts";
import type { Log } from "../log.ts";
import { addJsonParser } from "./json.ts";
import { outerRequestOf } from "./own-api.ts";
import { Refusal, tooLarge } from "./refusal.ts";

export type Server = FastifyInstance<
  NodeServer,
  IncomingMessage,
  ServerResponse,
  FastifyBaseLogger,
  ZodTypeProvider
>;

export interface ServerOptions {
  /** Proxies whose `X-Forwarded-For` is believed: a number of hops, or their addresses. */
  trustProxy: number | string[];
  /** Requests a minute for each address. 0 is off. */
  rateLimit: number;
}

const MAX_BODY = 2 * 1024 * 1024;

/** The address that limits apply to. One IPv6 customer has a whole /64. */
export function clientOf(request: FastifyRequest): string {
  return normalizeIP(request.ip ?? "");
}

/** Open dashboards keep reading, so they have a larger limit of their own, and use up no phone's. */
const DASHBOARD_SHARE = 10;

function isDashboardRead({ method, headers, routeOptions }: FastifyRequest): boolean {
  const isRead = method === "GET" && (routeOptions.url?.startsWith("/api/") ?? false);
  return isRead && headers["x-dashboard"] !== undefined && headers.authorization !== undefined;
}

export async function createServer(options: ServerOptions, log: Log): Promise<Server> {
  const { trustProxy } = options;
  const server = fastify({
    loggerInstance: log.child(
      {},
      { level: log.level === "silent" ? "silent" : "warn" },
    ) as FastifyBaseLogger,
    bodyLimit: MAX_BODY,
    requestTimeout: 30 * SECOND,
    routerOptions: {
      ignoreTrailingSlash: true,
      ignoreDuplicateSlashes: true,
      caseSensitive: false,
      // A descriptor can name a wallet.
      maxParamLength: 10_000,
    },
    trustProxy: typeof trustProxy === "number" ? (_, hop) => hop < trustProxy : trustProxy,
    genReqId: ({ headers }) => String(headers["x-request-id"] ?? randomUUID()).slice(0, 200),
    frameworkErrors: sendError,
  }).withTypeProvider<ZodTypeProvider>();

  server.setValidatorCompiler(validatorCompiler);
  server.setSerializerCompiler(serializerCompiler);
  addJsonParser(server);
  server.setErrorHandler(sendError);
  server.setNotFoundHandler(() => {
    throw new Refusal(404, "There is no such route.");
  });
  server.addHook("onRequest", async (request, reply) => {
    reply.header("x-request-id", request.id);
  });
  server.addHook("onResponse", async (request, reply) => {
    const route = request.routeOptions.url ?? "(no route)";
    log.debug({ requestId: request.id }, `${request.method} ${route}: ${reply.statusCode}`);
  });
  if (options.rateLimit > 0) {
    await server.register(rateLimit, {
      max: (request) => options.rateLimit * (isDashboardRead(request) ? DASHBOARD_SHARE : 1),
      timeWindow: MINUTE,
      store: SteadyRateStore,
      allowList: (request) => outerRequestOf(request) !== undefined,
      keyGenerator: (request) => clientOf(request) + (isDashboardRead(request) ? " dashboard" : ""),
      errorResponseBuilder: (_, { max, ttl }) =>
        new Refusal(429, `Too many requests: the limit is ${max} a minute.`, { retryAfter: ttl }),
    });
  }
  return server;
}

/** Listens on `host`, or on every interface. Returns the port. */
export async function listen(server: Server, port: number, host?: string): Promise<number> {
  try {
    await server.listen({ port, host: host ?? "::" });
  } catch (error) {
    const noIpv6 = ["EAFNOSUPPORT", "EADDRNOTAVAIL"].includes(codeOf(error) ?? "");
    if (host === undefined && noIpv6) return listen(server, port, "0.0.0.0");
    const where = host === undefined ? `port ${port}` : `${host}, port ${port}`;
    const flag = ["EADDRINUSE", "EACCES"].includes(codeOf(error) ?? "") ? "--port" : "--host";
    const lowPort = codeOf(error) === "EACCES" ? ", or give Belfry CAP_NET_BIND_SERVICE" : "";
    throw new SetupError(
      `Cannot listen on ${where} (${reasonOf(error)}). Choose another ${flag}${lowPort}.`,
    );
  }
  return (server.server.address() as AddressInfo).port;
}

/** Where a server on `host` can be reached. The addresses that a phone could use come first. */
export function urlsOf(host: string | undefined, port: number): string[] {
  const outward = Object.values(networkInterfaces())
    .flat()
    .flatMap((nic) => (nic?.family === "IPv4" && !nic.internal ? [nic.address] : []));
  const hosts = host && host !== "0.0.0.0" && host !== "::" ? [host] : [...outward, "127.0.0.1"];
  return hosts.map((one) => `http://${one.includes(":") ? `[${one}]` : one}:${port}`);
}

/** How many IP addresses are tracked. Beyond that, the oldest count is forgotten. */
const MAX_ADDRESSES = 10_000;

type Callback = (error: Error | null, result: { current: number; ttl: Millis }) => void;

/** Replaces the rate limit plugin's store, which locks everyone out when the clock is set back. */
class SteadyRateStore implements FastifyRateLimitStore {
  readonly #windows = new Map<string, { current: number; endsAt: Millis }>();

  incr(address: string, done: Callback, windowLength: Millis): void {
    const now = steadyNow(systemClock);
    let window = this.#windows.get(address);
    if (!window || window.endsAt <= now) {
      window = { current: 0, endsAt: now + windowLength };
      this.#windows.delete(address);
      this.#windows.set(address, window);
      if (this.#windows.size > MAX_ADDRESSES)
        this.#windows.delete(this.#windows.keys().next().value as string);
    }
    done(null, { current: ++window.current, ttl: window.endsAt - now });
  }

  child(): SteadyRateStore {
    return new SteadyRateStore();
  }
}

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

type ErrorHandler = (error: FastifyError, request: FastifyRequest, reply: FastifyReply) => void;

/** An error that is not the client's fault is logged, and becomes a 503. */
export function errorHandler(
  bodyOf: (refusal: Refusal, request: FastifyRequest) => object,
  statuses: Record<number, number> = {},
): ErrorHandler {
  return (error, request, reply) => {
    let refusal = refusalOf(error, request);
    if (!refusal) {
      request.log.error(`Cannot answer ${request.routeOptions.url}: ${reasonOf(error)}.`);
      refusal = new Refusal(503, "The tower cannot do this right now. Try again.", {
        retryAfter: 5 * SECOND,
      });
    }
    if (refusal.retryAfter) reply.header("retry-after", Math.ceil(refusal.retryAfter / SECOND));
    reply.code(statuses[refusal.status] ?? refusal.status).send(bodyOf(refusal, request));
  };
}

const sendError = errorHandler((refusal, request) => {
  const more = /^\/+api\//i.test(request.url) && { code: refusal.code, requestId: request.id };
  return { error: refusal.message, ...refusal.fields, ...more };
});
