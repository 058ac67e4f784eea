import { createRequire } from "node:module";
import { join } from "node:path";
import swagger from "@fastify/swagger";
import swaggerUi from "@fastify/swagger-ui";
import type { FastifyReply, FastifyRequest, RouteOptions } from "fastify";
import { jsonSchemaTransform } from "fastify-type-provider-zod";
import { z } from "zod";
import { yieldIfBusy } from "../../lib/batches.ts";
import { offload } from "../threads/pool.ts";
import { VERSION } from "../version.ts";
import { allow } from "./access.ts";
import { oneOf } from "./fields.ts";
import type { DescribedRoute, DocumentTexts } from "./openapi-document.ts";
import type { Server } from "./server.ts";

const OPENAPI = "3.1.0";
const JSON_TYPE = "application/json; charset=utf-8";

/** As bytes, so that a megabyte of text is not encoded again for every request. */
type Documents = Record<keyof DocumentTexts, Buffer>;

async function describe(routes: RouteOptions[]): Promise<Documents> {
  const described: DescribedRoute[] = [];
  for (const route of routes) {
    const { method, url, schema } = route;
    if (method === "HEAD" || !schema) continue;
    const openapiObject = { openapi: OPENAPI };
    const plain = jsonSchemaTransform({ schema, url, route, openapiObject });
    described.push({ method, url, schema: plain.schema });
    await yieldIfBusy();
  }
  const { WRITE_DOCUMENT } = await import("./openapi-document.ts");
  const input = { openapi: OPENAPI, version: VERSION, routes: described };
  const { json, yaml, operatorJson } = await offload(WRITE_DOCUMENT, input, "the API's document");
  return {
    json: Buffer.from(json),
    yaml: Buffer.from(yaml),
    operatorJson: Buffer.from(operatorJson),
  };
}

/** Runs in the browser. "Try it out" would otherwise leave a proxy's sub-path. */
const keepSubPath = (request: { url: string }): { url: string } => {
  const { origin, pathname } = (globalThis as unknown as { location: URL }).location;
  const base = origin + pathname.replace(/\/api\/docs\/?$/i, "");
  if (!request.url.startsWith(`${base}/api/`)) request.url = request.url.replace(origin, base);
  return request;
};

/** Documents the routes that are added after this, if they say who may call them. */
export async function addOpenApi(server: Server): Promise<void> {
  const routes: RouteOptions[] = [];
  server.addHook("onRoute", (route) => void routes.push(route));
  let written: Promise<Documents> | undefined;
  function document(): Promise<Documents> {
    written ??= describe(routes).catch((error: unknown) => {
      written = undefined;
      throw error;
    });
    return written;
  }

  /** The page's own two routes would write the document out again for every request. */
  async function sendWritten({ routeOptions }: FastifyRequest, reply: FastifyReply) {
    if (routeOptions.url === "/api/docs/json")
      return reply.type(JSON_TYPE).send((await document()).json);
    if (routeOptions.url === "/api/docs/yaml")
      return reply.type("application/x-yaml").send((await document()).yaml);
    return undefined;
  }

  // The plugin names the page's files from the root, which is outside a proxy's sub-path.
  server.addHook("onRoute", (route) => {
    if (!/^\/api\/docs\/?$/.test(route.url) || route.method !== "GET") return;
    route.onSend = async (_request, _reply, page) =>
      typeof page === "string" ? page.replaceAll('"/api/docs/static/', '"docs/static/') : page;
  });
  // The page needs this plugin, though it gets its document from `sendWritten`.
  await server.register(swagger, { mode: "static", specification: { document: {} as never } });
  await server.register(swaggerUi, {
    routePrefix: "/api/docs",
    // From within the program's bundle, the plugin would not find its own files.
    baseDir: join(createRequire(import.meta.url).resolve("@fastify/swagger-ui"), "../static"),
    logo: null as never,
    uiHooks: { preHandler: sendWritten },
    staticCSP:
      "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; connect-src 'self'; frame-ancestors 'none'",
    validatorUrl: false,
    uiConfig: {
      layout: "BaseLayout",
      docExpansion: "list",
      requestInterceptor: keepSubPath as never,
    },
    theme: { title: "Belfry API" },
  });
  server.get(
    "/api/openapi.json",
    allow("public", {
      tags: ["Tower"],
      summary: "This document",
      querystring: z.object({
        operator: oneOf(["true", "false", "1", "0"])
          .default("false")
          .describe("Whether to include the routes that only the tower's owner may call"),
      }),
    }),
    async ({ query }, reply) => {
      const { json, operatorJson } = await document();
      return reply
        .type(JSON_TYPE)
        .send(["true", "1"].includes(query.operator) ? operatorJson : json);
    },
  );
}
