import type { Feature } from "../../core/feature.ts";
import { allow } from "../../core/http/access.ts";
import type { Server } from "../../core/http/server.ts";
import { addTranslation } from "../../core/http/translation.ts";
import { addAuthRoutes } from "./auth-routes.ts";
import { notServed, rpcStatus, rpcStatusWithReason } from "./errors.ts";
import { addGasRoutes } from "./gas-routes.ts";
import { findNumber } from "./ids.ts";
import type { PertParts } from "./parts.ts";
import { addTransactionRoutes } from "./transaction-routes.ts";
import { addVaultRoutes } from "./vault-routes.ts";
import { addWalletRoutes } from "./wallet-routes.ts";
import { addWebhookRoutes } from "./webhook-routes.ts";
import { addWhitelistRoutes } from "./whitelist-routes.ts";
import { addWorkspaceRoutes } from "./workspace-routes.ts";

const DIALECT = {
  service: "Pert",
  readWorkspaceId: (header: string) => findNumber("workspace", header),
};

const ROUTES: ((api: Server, parts: PertParts) => void)[] = [
  addWorkspaceRoutes,
  addWalletRoutes,
  addVaultRoutes,
  addTransactionRoutes,
  addWhitelistRoutes,
  addGasRoutes,
  addWebhookRoutes,
];

function addOtherRoutes(api: Server): void {
  const about = { tags: ["Pert: other"], summary: "Any other route answers 501", hide: true };
  api.all("/api/v1/*", allow("public", about), async () => {
    throw notServed("Belfry serves the routes of Pert's API 1.0, and this is not one of them.");
  });
}

export function openPert(parts: PertParts): Feature {
  return {
    name: "Pert's API",
    routes(api) {
      addTranslation(api, { ...DIALECT, errorBody: rpcStatus }, (translated) => {
        addAuthRoutes(translated);
        addOtherRoutes(translated);
      });
      addTranslation(api, { ...DIALECT, errorBody: rpcStatusWithReason }, (translated) => {
        for (const add of ROUTES) add(translated, parts);
      });
    },
  };
}
