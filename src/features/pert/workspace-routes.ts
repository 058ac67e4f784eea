import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { allow } from "../../core/http/access.ts";
import { oneOf, text } from "../../core/http/fields.ts";
import type { Server } from "../../core/http/server.ts";
import { reachableWorkspaces } from "./auth-routes.ts";
import { found } from "./errors.ts";
import { dateOf, idField, listQuery, optional, pageOf } from "./fields.ts";
import { idOf, withId } from "./ids.ts";
import { ANY_CALLER } from "./parts.ts";

const tags = ["Pert: workspaces"];

/** Nothing stands above a workspace, so each is its own company. None is renamed or disabled. */
async function viewWorkspaces(request: FastifyRequest) {
  return (await reachableWorkspaces(request)).map(({ id, name, createdAt }) => ({
    id: idOf("workspace", id),
    company_id: idOf("workspace", id),
    name,
    status: "active",
    created_at: dateOf(createdAt),
    updated_at: dateOf(createdAt),
  }));
}

export function addWorkspaceRoutes(api: Server): void {
  api.get(
    "/api/v1/workspace",
    allow(ANY_CALLER, {
      tags,
      summary: "List the workspaces that the caller can act in",
      querystring: listQuery.extend({
        company_id: optional(idField),
        search_name: optional(text(254).toLowerCase()),
        status: optional(oneOf(["new", "active", "disabled", "blocked"])),
      }),
    }),
    async (request) => {
      const { company_id, search_name = "", status = "active" } = request.query;
      const matching = (await viewWorkspaces(request)).filter(
        (one) =>
          one.status === status &&
          one.company_id === (company_id ?? one.company_id) &&
          one.name.toLowerCase().includes(search_name),
      );
      const [workspaces, page] = pageOf(matching, request.query);
      return { workspaces, ...page };
    },
  );

  api.get(
    "/api/v1/workspace/:id",
    allow(ANY_CALLER, { tags, summary: "Get a workspace", params: z.object({ id: idField }) }),
    async (request) => found("workspace", withId(await viewWorkspaces(request), request.params.id)),
  );
}
