import type { Selectable } from "kysely";
import type { Visibility } from "../delivery/events.ts";
import type { Role } from "../http/access.ts";
import { Refusal } from "../http/refusal.ts";
import type { Schema } from "../store/schema.ts";
import type { DeviceToken } from "./tokens.ts";

export type Account = Selectable<Schema["accounts"]>;
export type Key = Selectable<Schema["api_keys"]>;

/** Who makes a change, and in which workspace's audit log it belongs. */
export interface Actor {
  actor: string;
  workspaceId: number | null;
}

/** Who is behind a request, and the workspace that they act in. */
export interface Caller extends Actor {
  account: Account;
  workspaceId: number;
  role: Role;
  /** `all` only for the tower's owner, acting as admin of their own workspace. */
  visibility: Visibility;
  credential:
    | { key: Key; device?: DeviceToken | undefined }
    | { session: string }
    | { shell: true };
}

export function keyOf({ credential }: Caller): Key | undefined {
  return "key" in credential ? credential.key : undefined;
}

/** A change to an account is logged in its own workspace, whichever one it is acting in. */
export function selfActor({ email, workspace_id }: Account): Actor {
  return { actor: email, workspaceId: workspace_id };
}

/** Returns the row if the caller may see it. Another workspace's gives 404, as if missing. */
export function seen<Row extends { workspace_id: number | null }>(
  { visibility }: Caller,
  what: string,
  row: Row | undefined,
): Row {
  if (row && (visibility === "all" || row.workspace_id === visibility)) return row;
  throw new Refusal(404, `There is no such ${what}.`);
}

/** Returns the row if the caller may change it. Not even the owner may silence another's alerts. */
export function held<Row extends { workspace_id: number | null }>(
  caller: Caller,
  what: string,
  found: Row | undefined,
): Row {
  const row = seen(caller, what, found);
  if (row.workspace_id === caller.workspaceId) return row;
  throw new Refusal(403, `This ${what} is not your workspace's to change.`);
}
