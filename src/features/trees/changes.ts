import type { FastifyRequest } from "fastify";
import { type AccountParts, type Caller, callerOf, held } from "../../core/accounts/index.ts";
import { type Tx, takeLock } from "../../core/store/store.ts";
import { announceTree, type Report } from "./announcements.ts";
import type { TreeRow } from "./trees.ts";
import { findTree } from "./views.ts";

export const tags = ["Sharded vaults"];

/** A caller's change to a tree, which is announced and audited. */
export interface TreeEdit {
  tx: Tx;
  treeRow: TreeRow;
  caller: Caller;
  report(report: Report): Promise<void>;
}

export function changeOf(
  tx: Tx,
  { audit, clock }: AccountParts,
  caller: Caller,
  treeRow: TreeRow,
): TreeEdit {
  async function report({ type, words, data }: Report): Promise<void> {
    const by = caller.actor;
    await announceTree(
      tx,
      treeRow,
      { type, words: `${words} Done by ${by}.`, data: { ...data, by } },
      clock.now(),
    );
    await audit.record(tx, caller, type, { treeId: treeRow.id, ...data });
    tx.announce("rescues");
  }
  return { tx, treeRow, caller, report };
}

/** Lets a caller change their tree while nothing else does. */
export function change(
  parts: AccountParts,
  request: FastifyRequest & { params: { id: number } },
  work: (change: TreeEdit) => Promise<void>,
): Promise<void> {
  const caller = callerOf(request);
  return parts.store.write(async (tx) => {
    await takeLock(tx, "events");
    await work(
      changeOf(
        tx,
        parts,
        caller,
        held(caller, "tree", await findTree(tx.db, caller, request.params.id)),
      ),
    );
  });
}
