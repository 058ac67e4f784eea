import { z } from "zod";
import type { Visibility } from "../delivery/events.ts";
import { allow } from "../http/access.ts";
import { time } from "../http/fields.ts";
import { pageFields, pageQuery, readPage } from "../http/paging.ts";
import type { Server } from "../http/server.ts";
import { parseColumn } from "../store/columns.ts";
import type { Db } from "../store/store.ts";
import type { AccountParts } from "./accounts.ts";
import { callerOf } from "./auth.ts";

const READ = { role: "viewer", scope: "audit:read" } as const;

const auditEntryView = z.object({
  id: z.int(),
  at: time,
  workspaceId: z.int().nullable(),
  actor: z.string(),
  action: z.string(),
  details: z.record(z.string(), z.unknown()),
  names: z
    .record(z.string(), z.string())
    .describe("For each id in `details`, what the log knows it as"),
  seal: z.string(),
});

export type AuditEntry = z.infer<typeof auditEntryView>;

type Details = AuditEntry["details"];

const detailsOf = ({ details }: { details: string }): Details =>
  parseColumn(auditEntryView.shape.details, details, "audit_log.details");

/** The entries that bring a thing into being, each with the detail that is its id. */
const BIRTHS: Record<string, string> = {
  "vault.created": "vaultId",
  "rescue.armed": "rescueId",
  "tree.armed": "treeId",
  "wallet.created": "walletId",
  "guard.created": "guardedWalletId",
  "webhook.created": "webhookId",
  "account.created": "keyId",
  "key.created": "keyId",
  "device.paired": "keyId",
};

const MOST_NAMES = 2000;

/** Names come from the log itself, so what has been deleted still has one. */
async function namesIn(
  db: Db,
  visibility: Visibility,
): Promise<(details: Details) => AuditEntry["names"]> {
  const births = await db
    .selectFrom("audit_log")
    .select(["action", "details"])
    .where("action", "in", Object.keys(BIRTHS))
    .$if(visibility !== "all", (query) => query.where("workspace_id", "=", Number(visibility)))
    .orderBy("id", "desc")
    .limit(MOST_NAMES)
    .execute();
  const names = new Map<string, string>();
  for (const birth of births) {
    const [details, field = ""] = [detailsOf(birth), BIRTHS[birth.action]];
    const name = details.name ?? details.label ?? details.target;
    if (typeof name === "string") names.set(`${field} ${details[field]}`, name);
  }
  return (details) =>
    Object.fromEntries(
      Object.entries(details).flatMap(([field, id]) => {
        const name = names.get(`${field} ${id}`);
        return name ? [[field, name]] : [];
      }),
    );
}

export function addAuditRoutes(api: Server, { store }: AccountParts): void {
  api.get(
    "/api/audit-log",
    allow(READ, {
      tags: ["Members"],
      summary: "List the changes that were made, the newest first",
      querystring: pageQuery(50, 500),
      response: { 200: z.object({ entries: z.array(auditEntryView), ...pageFields }) },
    }),
    async (request) => {
      const { visibility, workspaceId } = callerOf(request);
      const entries = store.db
        .selectFrom("audit_log")
        .select(["id", "at", "workspace_id as workspaceId", "actor", "action", "details", "seal"])
        .$if(visibility !== "all", (query) => query.where("workspace_id", "=", workspaceId));
      const [rows, page] = await readPage(entries, request.query);
      const nameOf = await namesIn(store.db, visibility);
      const named = rows.map((row) => ({ ...row, details: detailsOf(row) }));
      return {
        entries: named.map((entry) => ({ ...entry, names: nameOf(entry.details) })),
        ...page,
      };
    },
  );
}
