import { fileURLToPath } from "node:url";
import serveStatic from "@fastify/static";
import type { Feature } from "../../core/feature.ts";
import { PAGE_HEADERS } from "../../core/http/pages.ts";
import type { OverviewParts } from "./overview.ts";
import { addOverviewRoute } from "./overview.ts";

export type { Overview } from "./overview.ts";

/** The same from `src` as from `dist`. */
const BUILT = fileURLToPath(new URL("../../../dist/web", import.meta.url));

/** The dashboard can be installed, which takes a manifest and a service worker. */
const HEADERS = {
  ...PAGE_HEADERS,
  "content-security-policy": `${PAGE_HEADERS["content-security-policy"]}; manifest-src 'self'; worker-src 'self'`,
};

/** Serves the built page. It holds no data: that comes from the API, once someone signs in. */
export function dashboard(parts: OverviewParts): Feature {
  return {
    name: "dashboard",
    routes: (api) => addOverviewRoute(api, parts),
    async pages(server) {
      await server.register(async (pages) => {
        pages.addHook("onRequest", async (_, reply) => void reply.headers(HEADERS));
        await pages.register(serveStatic, { root: BUILT, wildcard: false });
      });
    },
  };
}
