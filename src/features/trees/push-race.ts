import type { Clock } from "../../lib/clock.ts";
import type { LoadRace } from "../rescue/index.ts";
import { announce, warn } from "./announcements.ts";
import type { Target } from "./targets.ts";
import { holderOf, lockTree, type TreeRow } from "./trees.ts";

/** A sweep's budget is the sum of the budgets of the pushes that it replaces. */
export const budgetFor = ({ budget }: TreeRow, { step }: Target): number =>
  budget * step.spends.length;

/** Stores a fee race in a push's row, for as long as `current` returns its target. */
export function pushRaceLoader(
  treeId: number,
  current: () => Target | undefined,
  clock: Clock,
): LoadRace {
  return async (tx) => {
    const treeRow = await lockTree(tx, "id", treeId);
    const target = current();
    if (!treeRow || !target) return undefined;
    const { name, txid } = target.step;
    const key = { tree_id: treeId, txid };
    const push = await tx.db
      .selectFrom("tree_pushes")
      .selectAll()
      .where((eb) => eb.and(key))
      .executeTakeFirstOrThrow();
    const update = tx.db.updateTable("tree_pushes").where((eb) => eb.and(key));
    return {
      terms: { ...treeRow, ...target, ...push, budget: budgetFor(treeRow, target) },
      holder: holderOf(treeId, txid),
      async amend(changes) {
        await update.set(changes).execute();
      },
      announce({ kind, words, data }) {
        const type = kind === "broadcast" || kind === "bumped" ? "tree.pushed" : "tree.retried";
        return announce(
          tx,
          treeRow,
          { type, words: `${name}: ${words}`, data: { ...data, step: name } },
          clock.now(),
        );
      },
      async warn(danger) {
        const words = danger ? `${name}: ${danger.words}` : null;
        if (words === push.danger) return;
        await update.set({ danger: words, refused: danger?.kind === "refused" ? 1 : 0 }).execute();
        if (danger && words) await warn(tx, treeRow, { ...danger, words }, clock.now());
        tx.announce("rescues");
      },
    };
  };
}
