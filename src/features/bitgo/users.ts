import type { MemberView } from "../../core/accounts/index.ts";
import type { OwnApi } from "../../core/http/own-api.ts";
import { userIdOf } from "./ids.ts";

export const membersOf = async (own: OwnApi): Promise<MemberView[]> =>
  (await own.get<{ members: MemberView[] }>("members")).members;

/** Belfry knows no more of a person than their email, and never verifies that. */
export function viewUser({ accountId, email }: Pick<MemberView, "accountId" | "email">) {
  return { id: userIdOf(accountId), username: email, email: { email, verified: false } };
}
