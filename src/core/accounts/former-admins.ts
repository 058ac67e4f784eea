import type { Millis } from "../../lib/clock.ts";
import { messagesOf } from "../delivery/endpoints.ts";
import { abandon } from "../delivery/messages.ts";
import { type Tx, takeLock } from "../store/store.ts";

interface FormerAdmin {
  email: string;
  workspaceId: number;
  /** Completes "who …". */
  fate: string;
}

/**
 * Pauses the channels that someone made in a workspace, since those could read and answer its alerts.
 * What `announce` records still reaches them, or a thief could silence an admin by removing them.
 * Returns their ids.
 */
export async function pauseChannelsOf(
  tx: Tx,
  { email, workspaceId, fate }: FormerAdmin,
  now: Millis,
  announce: () => Promise<void> = async () => {},
): Promise<number[]> {
  await takeLock(tx, "events");
  const theirs = await tx.db
    .selectFrom("endpoints")
    .select("id")
    .where((eb) => eb.and({ workspace_id: workspaceId, contact: email }))
    .orderBy("id")
    .execute();
  const ids = theirs.map(({ id }) => id);
  for (const id of ids)
    await abandon(tx, await messagesOf(tx.db, id, ["pending"]), "the webhook was off", now);
  await announce();
  const paused = {
    state: "inactive",
    state_reason: `It was made by ${email}, who ${fate}`,
  } as const;
  await tx.db
    .updateTable("endpoints")
    .set(paused)
    .where("id", "in", [0, ...ids])
    .execute();
  return ids;
}
