import { type RaisedEvent, raise } from "../alerts/alerts.ts";
import type { Event } from "../delivery/event.ts";
import { recordEvents } from "../delivery/events.ts";
import type { News } from "../delivery/fan-out.ts";
import type { Db, Tx } from "../store/store.ts";
import { type AccountParts, findOwner } from "./accounts.ts";
import type { Caller } from "./caller.ts";

export interface WorkspaceActor {
  actor: string;
  workspaceId: number;
}

/** The actor for what the tower does by itself. */
export const belfryActor = (workspaceId: number): WorkspaceActor => ({
  actor: "Belfry",
  workspaceId,
});

/** Selects one workspace's channels. `--notify` counts as the owner's, or others would flood it. */
export async function channelsOf(db: Db, workspaceId: number): Promise<NonNullable<News["only"]>> {
  // A tower with no owner yet has only the shell, whose workspace is 0.
  const ownerWorkspace = (await findOwner(db))?.workspace_id ?? 0;
  return (endpoint) => (endpoint.workspace_id ?? ownerWorkspace) === workspaceId;
}

type Announcement = Pick<Event, "type" | "title"> &
  Partial<Pick<Event, "network" | "body" | "data">> &
  Pick<RaisedEvent, "subjectId">;

/** Records one action as both an event and an audit log entry, under the same name. */
export async function announce(
  tx: Tx,
  { clock, audit }: Pick<AccountParts, "clock" | "audit">,
  { actor, workspaceId }: WorkspaceActor,
  {
    type,
    title,
    network = null,
    body = `This was done by ${actor}.`,
    data = {},
    subjectId,
  }: Announcement,
): Promise<void> {
  await audit.record(tx, { actor, workspaceId }, type, data);
  const about = { at: clock.now(), network, workspaceId, alertId: null };
  const only = await channelsOf(tx.db, workspaceId);
  await raise(tx, [{ type, title, body, data: { ...data, by: actor }, ...about, only, subjectId }]);
}

export interface ExposureParts extends AccountParts {
  hasGuardedWallets(db: Db, workspaceId: number): Promise<boolean>;
}

/**
 * The event for a change that a thief would make before loosening the co-signer's rules, such as
 * adding a member. Undefined if the workspace has no guarded wallets.
 */
export async function exposureEvent(
  db: Db,
  { clock, hasGuardedWallets }: ExposureParts,
  { workspaceId, actor }: Caller,
  title: string,
): Promise<News | undefined> {
  if (!(await hasGuardedWallets(db, workspaceId))) return undefined;
  return {
    type: "guard.exposed",
    at: clock.now(),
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
  parts: ExposureParts,
  caller: Caller,
  title: string,
): Promise<void> {
  const news = await exposureEvent(tx.db, parts, caller, title);
  if (news) await recordEvents(tx, [news]);
}
