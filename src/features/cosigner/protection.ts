import { type Check, checker } from "../../core/protection/check.ts";
import type { Findings, Scope } from "../../core/protection/scope.ts";
import type { Secret } from "../../core/store/secret.ts";
import { counted } from "../../lib/text.ts";
import { guardedWallets, quotedName } from "./guarded-wallets.ts";
import { isKeyProven } from "./key-proof.ts";
import { guardTallyOf } from "./tally.ts";

async function unprovenKeyChecks(
  { store: { db }, workspaceId }: Scope,
  secret: Secret,
): Promise<Check[]> {
  const checks: Check[] = [];
  for (const wallet of await guardedWallets({ db, secret }, { workspace_id: workspaceId })) {
    if (await isKeyProven(db, wallet)) continue;
    const { warning } = checker({
      subject: `Wallet ${quotedName(wallet)}`,
      about: `wallet:${wallet.handle}`,
      workspaceId,
      page: "guarded",
    });
    checks.push(
      warning(
        "there",
        "Your key has not signed for it yet. If your signer cannot, coins that you pay in may be stuck.",
        "Sign a test, on the wallet's page or with belfry wallet test. It needs no coins.",
        { topic: "user key", headline: "A wallet's key is untested", label: "Key untested" },
      ),
    );
  }
  return checks;
}

/** What waits for a person at the co-signer. */
export async function cosignerProtection(scope: Scope, secret: Secret): Promise<Findings> {
  const { store, workspaceId } = scope;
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
  const untested = await unprovenKeyChecks(scope, secret);
  return { checks: [...checks.filter((check) => check !== false), ...untested] };
}
