import { raise } from "../../core/alerts/index.ts";
import { EVENT_KINDS, type EventType } from "../../core/delivery/event-types.ts";
import type { Tx } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";
import { announcedDangers } from "../rescue/index.ts";
import { amend, type TreeRow } from "./trees.ts";

type TreeEvent = Extract<EventType, `tree.${string}`>;

/** `$` is the vault's name. */
const TITLES: Record<TreeEvent, string> = {
  "tree.armed": "The sharded vault $ is guarded",
  "tree.changed": "The budget for $ was changed",
  "tree.disarmed": "The sharded vault $ is no longer guarded",
  "tree.announced": "A move of $ was announced",
  "tree.retracted": "The announcements for $ were taken back",
  "tree.underfunded": "The fee wallet could not cover a push of $",
  "tree.moved": "Coins of $ have moved",
  "tree.alarmed": "Belfry is pushing $ to cold",
  "tree.pushed": "A push of $ is in the mempool",
  "tree.retried": "A push of $ is being sent again",
  "tree.endangered": "A push of $ is in danger",
  "tree.secured": "Nothing of $ is left to push",
  "tree.reorged": "The coins of $ are in play again",
};

export interface Report {
  type: TreeEvent;
  /** In place of the usual one. */
  title?: string | undefined;
  words: string;
  data?: Record<string, unknown> | undefined;
}

export async function announceTree(
  tx: Tx,
  treeRow: TreeRow,
  report: Report,
  now: Millis,
): Promise<void> {
  const {
    id: treeId,
    name,
    network,
    workspace_id: workspaceId,
    vault_id: vaultId,
    alert_id: alertId,
  } = treeRow;
  const { type, words: body } = report;
  const title = (report.title ?? TITLES[type]).replace("$", () => `“${oneLine(name)}”`);
  const data = { treeId, vaultId, name, network, alertId, ...report.data };
  const subjectId = EVENT_KINDS[type].warning && treeId;
  await raise(tx, [{ type, at: now, network, workspaceId, alertId, title, body, data, subjectId }]);
}

/** Announces each kind of danger once, however many pushes have it. */
export async function warn(
  tx: Tx,
  treeRow: TreeRow,
  { kind, words }: { kind: string; words: string },
  now: Millis,
): Promise<void> {
  const told = announcedDangers(treeRow, "trees.told");
  if (told.includes(kind)) return;
  await amend(tx, treeRow, { told: JSON.stringify([...told, kind]) });
  await announceTree(tx, treeRow, { type: "tree.endangered", words, data: { kind } }, now);
}
