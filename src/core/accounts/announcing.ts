import type { Event } from "../delivery/event.ts";
import { recordEvents } from "../delivery/events.ts";
import type { News } from "../delivery/fan-out.ts";
import type { Db, Tx } from "../store/store.ts";
import { type AccountParts, findOwner } from "./accounts.ts";

export interface Doer {
  actor: string;
  workspaceId: number;
}

/** For what the tower does by itself. */
export const byBelfry = (workspaceId: number): Doer => ({ actor: "Belfry", workspaceId });

/** A workspace's own channels. The operator's hear only of the owner's: others' would drown them. */
export async function channelsOf(db: Db, workspaceId: number): Promise<NonNullable<News["only"]>> {
  const owners = (await findOwner(db))?.workspace_id;
  return (endpoint) => (endpoint.workspace_id ?? owners) === workspaceId;
}

type Told = Pick<Event, "type" | "title"> & Partial<Pick<Event, "network" | "body" | "data">>;

/** Makes one deed both an event and an entry of the audit log, under the same name. */
export async function announce(
  tx: Tx,
  { clock, audit }: Pick<AccountParts, "clock" | "audit">,
  { actor, workspaceId }: Doer,
  { type, title, network = null, body = `This was done by ${actor}.`, data = {} }: Told,
): Promise<void> {
  await audit.record(tx, { actor, workspaceId }, type, data);
  const about = { at: clock.now(), network, workspaceId, alertId: null };
  const only = await channelsOf(tx.db, workspaceId);
  await recordEvents(tx, [{ type, title, body, data: { ...data, by: actor }, ...about, only }]);
}
