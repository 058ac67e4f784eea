import type { Millis } from "../../lib/clock.ts";
import { recordEvents } from "../delivery/events.ts";
import type { News } from "../delivery/fan-out.ts";
import type { Db, Tx } from "../store/store.ts";
import { channelsOf } from "./announcing.ts";
import type { Caller } from "./caller.ts";

export async function hasGuardedWallets(db: Db, workspaceId: number): Promise<boolean> {
  const query = db.selectFrom("guarded_wallets").select("id").limit(1);
  return (await query.where("workspace_id", "=", workspaceId).executeTakeFirst()) !== undefined;
}

/** News of a step that a thief would take before loosening the co-signer. Undefined if it guards nothing. */
export async function exposure(
  db: Db,
  { workspaceId, actor }: Caller,
  title: string,
  now: Millis,
): Promise<News | undefined> {
  if (!(await hasGuardedWallets(db, workspaceId))) return undefined;
  return {
    type: "guard.exposed",
    at: now,
    network: null,
    workspaceId,
    alertId: null,
    title,
    body: `This was done by ${actor}, in a workspace with guarded wallets. If you did not expect it, that login may be stolen.`,
    data: { by: actor },
    only: await channelsOf(db, workspaceId),
  };
}

export async function announceExposure(
  tx: Tx,
  caller: Caller,
  title: string,
  now: Millis,
): Promise<void> {
  const news = await exposure(tx.db, caller, title, now);
  if (news) await recordEvents(tx, [news]);
}
