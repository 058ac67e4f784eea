// What the SDK asks before it has a token.
import { allow } from "../../core/http/access.ts";
import type { Server } from "../../core/http/server.ts";

const tags = ["BitGo: client"];
const CACHE_SECONDS = 3600;

export function addClientRoutes(api: Server): void {
  api.get(
    "/api/v1/client/constants",
    allow("public", { tags, summary: "Settings for the SDK. Belfry leaves it its own" }),
    async () => ({ ttl: CACHE_SECONDS, constants: {} }),
  );

  for (const version of ["v1", "v2"]) {
    api.get(
      `/api/${version}/ping`,
      allow("public", { tags, summary: "Check that the service answers" }),
      async () => ({ status: "service is ok!", environment: "Belfry" }),
    );
  }
}
