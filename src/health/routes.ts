import { hash, timingSafeEqual } from "node:crypto";
import type { FastifyRequest } from "fastify";
import { Refusal } from "../http/errors.ts";
import type { Server } from "../http/server.ts";
import { isLoopback } from "../net/address.ts";
import { readSetting } from "../store/store.ts";
import { assess, type HealthParts } from "./assessment.ts";
import type { Metrics } from "./metrics.ts";

const FORWARDING_HEADERS = ["forwarded", "x-forwarded-for", "x-real-ip"];

export interface HealthRouteParts extends HealthParts {
  metrics: Metrics;
  metricsToken: string | undefined;
}

export function addHealthRoutes(server: Server, parts: HealthRouteParts): void {
  const { store, metrics, metricsToken } = parts;

  server.get("/api/health", async (_, reply) => {
    const health = await assess(parts);
    reply.code(health.database === "unreachable" ? 503 : 200).header("cache-control", "no-store");
    return health;
  });

  // A tower that is blind must still get its registrations, so only the database counts here.
  server.get("/readyz", { config: { rateLimit: false } }, async () => {
    await readSetting(store.db, "schema");
    if (store.writeFailure()) throw new Refusal(503, "The database cannot be written.");
    return "OK";
  });

  server.get("/metrics", async (request, reply) => {
    if (metricsToken === undefined && !isFromThisMachine(request)) {
      throw new Refusal(
        403,
        "Metrics are for loopback only, unless the tower has a --metrics-token.",
      );
    }
    if (metricsToken !== undefined && !bears(request, metricsToken)) {
      throw new Refusal(401, "Authorization: must be Bearer and the metrics token");
    }
    return reply.type(metrics.contentType).send(await metrics.render());
  });
}

/** A reverse proxy on this machine connects from loopback too, but it says whom it speaks for. */
function isFromThisMachine({ socket, headers }: FastifyRequest): boolean {
  return (
    isLoopback(socket.remoteAddress ?? "") && !FORWARDING_HEADERS.some((name) => name in headers)
  );
}

function bears({ headers }: FastifyRequest, token: string): boolean {
  const digest = (text: string): Buffer => hash("sha256", text, "buffer");
  return timingSafeEqual(digest(headers.authorization ?? ""), digest(`Bearer ${token}`));
}
