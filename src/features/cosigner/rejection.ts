import type { Caller } from "../../core/accounts/index.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { type Approval, isSponsoredBy, membershipOf } from "./approvals.ts";
import { changeOf, removedApproverOf } from "./policy-changes.ts";

/** The approver whom this request would remove. A damaged row can remove nobody. */
function removedBy(approval: Approval, secret: Secret): number | undefined {
  try {
    return removedApproverOf(changeOf(approval, secret)) || undefined;
  } catch {
    return undefined;
  }
}

/** Undefined if the caller may reject the request. */
export async function whyCannotReject(
  { db, secret }: { db: Db; secret: Secret },
  approval: Approval,
  { account, workspaceId, role }: Caller,
): Promise<string | undefined> {
  if (role === "viewer") return "A viewer rejects nothing.";
  if (approval.requested_by === account.id) return undefined;
  const removedId = removedBy(approval, secret);
  if (removedId && (await isSponsoredBy(db, approval, account.id, removedId)))
    return "Nobody rejects their own removal, or that of who brought them in.";
  if (role === "admin" || (await membershipOf(db, workspaceId, account.id))?.approver)
    return undefined;
  return "Only an approver, an admin or its requester may reject this.";
}
