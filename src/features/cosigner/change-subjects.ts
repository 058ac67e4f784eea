// Which changes to the guard concern the same thing. Of two such changes, the later one holds.

import { z } from "zod";
import { parseColumn } from "../../core/store/columns.ts";
import type { Db } from "../../core/store/store.ts";
import type { Approval } from "./approvals.ts";
import { quotedName } from "./guarded-wallets.ts";
import { SETTING_OPENINGS, type Settings } from "./policy.ts";
import type { PolicyChange } from "./policy-changes.ts";
import type { Rule } from "./rules.ts";

function subjectsOf(change: PolicyChange): string[] {
  switch (change.kind) {
    case "rule":
      return [`rule ${change.id}`];
    case "entry":
      return [`entry ${change.bookId} ${change.entry.network} ${change.entry.payee}`];
    case "approver":
      return [`approver ${change.accountId}`];
    case "settings":
      return Object.keys(change.settings);
    case "unfreeze":
      return [`freeze ${change.walletId}`];
  }
}

export function overlaps(one: PolicyChange, other: PolicyChange): boolean {
  const subjects = subjectsOf(one);
  return subjectsOf(other).some((subject) => subjects.includes(subject));
}

/** The one wallet that a change bears on under these rules. Null if there are more, or none. */
export function soleWalletOf(change: PolicyChange, rules: Rule[]): number | null {
  if (change.kind === "unfreeze") return change.walletId;
  const touched =
    change.kind === "rule"
      ? [...rules.filter(({ id }) => id === change.id), ...(change.terms ? [change.terms] : [])]
      : rules.filter(
          (rule) => change.kind === "entry" && "bookId" in rule && rule.bookId === change.bookId,
        );
  const [first = null, ...others] = new Set(touched.map(({ walletId }) => walletId));
  return others.length === 0 ? first : null;
}

/** Whether any of these sentences, from the summaries of other changes, is about this one's subject. */
async function isMentioned(db: Db, change: PolicyChange, lines: string[]): Promise<boolean> {
  const opens = (...openings: string[]): boolean =>
    lines.some((line) => openings.some((opening) => line.startsWith(opening)));
  if (change.kind === "rule") return opens(`Replace rule ${change.id}:`);
  if (change.kind === "settings")
    return opens(
      ...Object.keys(change.settings).map((name) => SETTING_OPENINGS[name as keyof Settings]),
    );
  if (change.kind !== "entry") return false;
  const books = db.selectFrom("address_books").select("name");
  const book = await books.where("id", "=", change.bookId).executeTakeFirst();
  return lines.some((line) => {
    const [, address, network] = /^(?:Add|Remove) (\S+) on ([^\s,]+)/.exec(line) ?? [];
    return (
      address?.toLowerCase() === change.entry.address.toLowerCase() &&
      network === change.entry.network &&
      book !== undefined &&
      line.endsWith(`-list ${quotedName(book)}.`)
    );
  });
}

const detailsSchema = z.object({ summary: z.array(z.string()) });

/**
 * Whether a change that applied at once has touched the subject of this pending one. Before schema
 * 12 that left the request pending, and the audit log's sentences are the only record of it.
 */
export async function wasTightenedSince(
  db: Db,
  { id, workspace_id, created_at }: Approval,
  change: PolicyChange,
): Promise<boolean> {
  const log = db
    .selectFrom("audit_log")
    .select(["id", "details"])
    .where("workspace_id", "=", workspace_id);
  const request = await log
    .where("action", "=", "guard.loosening")
    .where("details", "like", `{"approvalId":${id},%`)
    .orderBy("id", "desc")
    .limit(1)
    .executeTakeFirst();
  const later = await log
    .where("action", "=", "guard.tightened")
    .where((eb) => (request ? eb("id", ">", request.id) : eb("at", ">=", created_at)))
    .execute();
  const lines = later.flatMap(
    ({ details }) => parseColumn(detailsSchema, details, "audit_log.details").summary,
  );
  return lines.length > 0 && isMentioned(db, change, lines);
}
