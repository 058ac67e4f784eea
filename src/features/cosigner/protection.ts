import { checker } from "../../core/protection/check.ts";
import type { Findings, Scope } from "../../core/protection/scope.ts";
import { counted } from "../../lib/text.ts";
import { guardTallyOf } from "./tally.ts";

/** What waits for a person at the co-signer. */
export async function cosignerProtection({ store, workspaceId }: Scope): Promise<Findings> {
  const { waitingChanges, waitingSpends } = await guardTallyOf(store.db, workspaceId);
  const { warning } = checker({
    subject: "The co-signer",
    about: "cosigner",
    workspaceId,
    page: "approvals",
  });
  const checks = [
    waitingChanges > 0 &&
      warning(
        "quiet",
        "A loosening goes through by itself unless someone rejects it.",
        "Approve or reject it.",
        {
          headline: "Someone asks to loosen the co-signer",
        },
      ),
    waitingSpends > 0 &&
      warning(
        "quiet",
        `Belfry is holding back ${counted(waitingSpends, "spend")}.`,
        "Approve or reject it.",
        {
          headline: "A spend is waiting",
        },
      ),
  ];
  return { checks: checks.filter((check) => check !== false) };
}
