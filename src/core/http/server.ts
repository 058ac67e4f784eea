import { randomUUID } from "node:crypto";
import type { IncomingMessage, Server as NodeServer, ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { networkInterfaces } from "node:os";
import rateLimit, { normalizeIP } from "@fastify/rate-limit";
import {
  type FastifyBaseLogger,
  type FastifyInstance,
  type FastifyRequest,
  fastify,
} from "fastify";
import {
  serializerCompiler,
  validatorCompiler,
  type ZodTypeProvider,
} from "fastify-type-provider-zod";
import { MINUTE, SECOND } from "../../lib/clock.ts";
import { codeOf, reasonOf, SetupError } from "../../lib/errors.ts";
import type { Log } from "../log.ts";
import { sendError } from "./errors.ts";
import { addJsonParser } from "./json.ts";
import { SteadyRateStore } from "./rate-store.ts";
import { Refusal } from "./refusal.ts";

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
      max: options.rateLimit,
      timeWindow: MINUTE,
      store: SteadyRateStore,
      keyGenerator: clientOf,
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
    throw new SetupError(`Cannot listen on ${where} (${reasonOf(error)}). Choose another ${flag}.`);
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
