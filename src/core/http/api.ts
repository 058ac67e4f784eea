import { accessOf } from "./access.ts";
import { addJsonParser } from "./json.ts";
import { Refusal } from "./refusal.ts";
import type { Server } from "./server.ts";

/** Adds routes with the conventions of `/api`. A route that does not use `allow` fails at start. */
export async function addApi(server: Server, addRoutes: (api: Server) => void): Promise<void> {
  await server.register(async (api: Server) => {
    api.addHook("onRoute", ({ url, schema }) => {
      if (!accessOf(schema)) throw new Error(`${url} does not say who may call it`);
    });
    // Many clients label every POST as JSON, whether or not it has a body.
    addJsonParser(api, { mayBeEmpty: true });
    api.addContentTypeParser("*", { parseAs: "buffer" }, async (_: unknown, body: Buffer) => {
      if (body.length > 0) throw new Refusal(415, "Content-Type: must be application/json");
    });
    api.addHook("onRequest", async (_, reply) => {
      reply.headers({ "cache-control": "no-store", "x-content-type-options": "nosniff" });
    });
    api.addHook("preValidation", async (request) => {
      if (request.body === undefined) request.body = {};
    });
    addRoutes(api);
  });
}
