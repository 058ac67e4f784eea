import { z } from "zod";
import { allow } from "../http/access.ts";
import { time } from "../http/fields.ts";
import { pageFields, pageQuery, readPage } from "../http/paging.ts";
import type { Server } from "../http/server.ts";
import { parseColumn } from "../store/columns.ts";
import type { AccountParts } from "./accounts.ts";
import { callerOf } from "./guard.ts";

const entryView = z.object({
  id: z.int(),
  at: time,
  workspaceId: z.int().nullable(),
  actor: z.string(),
  action: z.string(),
  details: z.record(z.string(), z.unknown()),
  seal: z.string(),
});

export type AuditEntry = z.infer<typeof entryView>;

export function addAuditRoutes(api: Server, { store }: AccountParts): void {
  api.get(
    "/api/audit-log",
    allow(
      { role: "viewer", scope: "audit:read" },
      {
        tags: ["Members"],
        summary: "List the changes that were made, the newest first",
        querystring: pageQuery(50, 500),
        response: { 200: z.object({ entries: z.array(entryView), ...pageFields }) },
      },
    ),
    async (request) => {
      const { visibility, workspaceId } = callerOf(request);
      const entries = store.db
        .selectFrom("audit_log")
        .select(["id", "at", "workspace_id as workspaceId", "actor", "action", "details", "seal"])
        .$if(visibility !== "all", (query) => query.where("workspace_id", "=", workspaceId));
      const [rows, page] = await readPage(entries, request.query);
      return {
        entries: rows.map((row) => ({
          ...row,
          details: parseColumn(entryView.shape.details, row.details, "audit_log.details"),
        })),
        ...page,
      };
    },
  );
}
