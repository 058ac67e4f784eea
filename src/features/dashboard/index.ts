import { fileURLToPath } from "node:url";
import serveStatic from "@fastify/static";
import { PAGE_HEADERS } from "../../core/http/pages.ts";
import type { Server } from "../../core/http/server.ts";

export { addOverviewRoute, type Overview } from "./overview.ts";

/** The same from `src` as from `dist`. */
const BUILT = fileURLToPath(new URL("../../../dist/web", import.meta.url));

/** Serves the built page. It holds no data: that comes from the API, once someone signs in. */
export async function addDashboard(server: Server): Promise<void> {
  await server.register(async (pages) => {
    pages.addHook("onRequest", async (_, reply) => void reply.headers(PAGE_HEADERS));
    await pages.register(serveStatic, { root: BUILT, wildcard: false });
  });
}
