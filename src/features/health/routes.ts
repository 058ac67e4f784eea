import type { FastifyRequest } from "fastify";
import { allow } from "../../core/http/access.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { isLoopback } from "../../core/net/address.ts";
import { isSameSecret } from "../../core/store/secret.ts";
import { readSetting } from "../../core/store/store.ts";
import { assess, type HealthParts } from "./assessment.ts";
import type { Metrics } from "./metrics.ts";

const FORWARDING_HEADERS = ["forwarded", "x-forwarded-for", "x-real-ip"];

export interface HealthRouteParts extends HealthParts {
  metrics: Metrics;
  metricsToken?: string | undefined;
}

export function addHealthRoutes(server: Server, parts: HealthRouteParts): void {
  const { store, metrics, metricsToken } = parts;

  const tags = ["Tower"];
  const summary = "Whether every network is being watched, and if not, why";
  server.get("/api/health", allow("public", { tags, summary }), async (_, reply) => {
    const health = await assess(parts);
    reply.code(health.database === "unreachable" ? 503 : 200).header("cache-control", "no-store");
    return health;
  });

  // A tower that is blind must still get its registrations, so only the database counts here.
  server.get(
    "/readyz",
    { ...allow("public", { tags, summary: "For a load balancer" }), config: { rateLimit: false } },
    async () => {
      await readSetting(store.db, "schema");
      if (store.writeFailure()) throw new Refusal(503, "The database cannot be written.");
      return "OK";
    },
  );

  server.get("/metrics", async (request, reply) => {
    if (metricsToken === undefined && !isFromThisMachine(request)) {
      throw new Refusal(
        403,
        "Metrics are for loopback only, unless the tower has a --metrics-token.",
      );
    }
    const given = request.headers.authorization ?? "";
    if (metricsToken !== undefined && !isSameSecret(given, `Bearer ${metricsToken}`)) {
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
