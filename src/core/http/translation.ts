// What the routes of another service's API need, beyond those of `/api`.
import type { FastifyRequest } from "fastify";
import type { Refusal } from "./refusal.ts";
import { errorHandler, type Server } from "./server.ts";

declare module "fastify" {
  interface FastifyContextConfig {
    /** Turns `X-Workspace-Id`, as this route's clients write it, into a workspace's number. */
    readWorkspaceId?: ((header: string) => number | undefined) | undefined;
  }
}

export interface Dialect {
  /** Whose API it is. The OpenAPI document has it as `x-service` on each route. */
  service: string;
  errorBody(refusal: Refusal, request: FastifyRequest): object;
  /** For each status that the service never answers with, the one that it has instead. */
  statuses?: Record<number, number>;
  readWorkspaceId?(header: string): number | undefined;
}

/** Adds routes that are authenticated and metered as all of `/api` is, but speak another dialect. */
export function addTranslation(
  api: Server,
  { service, errorBody, statuses, readWorkspaceId }: Dialect,
  addRoutes: (api: Server) => void,
): void {
  void api.register(async (scope: Server) => {
    scope.setErrorHandler(errorHandler(errorBody, statuses));
    scope.addHook("onRoute", (route) => {
      route.config = { ...route.config, readWorkspaceId };
      route.schema = { ...route.schema, ...{ "x-service": service } };
    });
    addRoutes(scope);
  });
}
