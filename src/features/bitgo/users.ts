import type { MemberView } from "../../core/accounts/index.ts";
import { userIdOf } from "./ids.ts";

/** Belfry knows no more of a person than their email, and never verifies that. */
export function viewUser({ accountId, email }: Pick<MemberView, "accountId" | "email">) {
  return { id: userIdOf(accountId), username: email, email: { email, verified: false } };
}
