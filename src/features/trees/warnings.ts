// A tree's bad news, which reminds until it is answered or no longer holds. The subject is the tree.
import type { AlertKind } from "../../core/alerts/index.ts";
import { eventOf } from "../../core/delivery/event.ts";
import type { EventType } from "../../core/delivery/event-types.ts";
import type { Db } from "../../core/store/store.ts";
import { announcedDangers } from "../rescue/index.ts";
import { attachedTrees, type TreeRow } from "./trees.ts";

const DISARMED = "It has been disarmed since, so Belfry does nothing more for these coins.";

/** `disarmed` is what the warning says once its tree is gone. Without that, it ends with the tree. */
function warning(
  type: EventType,
  holds: (tree: TreeRow, db: Db) => boolean | Promise<boolean>,
  disarmed?: string,
): AlertKind {
  return {
    type,
    describe: (db, states) =>
      Promise.all(
        states.map(async (state) => {
          const tree = await attachedTrees(db)
            .where("id", "=", state.subject_id)
            .executeTakeFirst();
          if (tree) return (await holds(tree, db)) ? eventOf(state) : undefined;
          return disarmed === undefined ? undefined : { ...eventOf(state), body: disarmed };
        }),
      ),
  };
}

async function isEndangered(tree: TreeRow, db: Db): Promise<boolean> {
  if (tree.state === "secured" || tree.state === "closed") return false;
  if (announcedDangers(tree, "trees.told").includes("deadline")) return true;
  const pushes = db.selectFrom("tree_pushes").select("txid").where("tree_id", "=", tree.id);
  return (await pushes.where("danger", "is not", null).executeTakeFirst()) !== undefined;
}

export const treeWarnings = [
  warning("tree.endangered", isEndangered, DISARMED),
  warning("tree.reorged", ({ state }) => state === "pushing", DISARMED),
  warning(
    "tree.underfunded",
    ({ state, shortfall }) => shortfall !== null && (state === "armed" || state === "pushing"),
  ),
];
