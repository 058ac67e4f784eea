import { announce, byBelfry } from "../../core/accounts/index.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { eachApart } from "../../lib/batches.ts";
import { SECOND } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { reviewChange } from "./changes.ts";
import { guardedWallets, nameOf } from "./guarded.ts";
import { type CosignerParts, inTurn } from "./parts.ts";
import type { Rail } from "./rail.ts";
import { advance, lapse } from "./signing.ts";
import { spendById } from "./spends.ts";
import { findApproval } from "./votes.ts";

const BATCH = 100;

/** Acts on the spends and changes whose time has come. */
export function waitingLoop(parts: CosignerParts): Loop {
  const { store, clock, log, signal } = parts;
  const judging = new Set<number>();

  /** Not awaited: one workspace's slow webhook must not hold up another's spend. */
  function judgeAside(id: number): void {
    if (judging.has(id)) return;
    judging.add(id);
    void advance(parts, id)
      .catch(
        (error: unknown) =>
          signal.aborted || log.warn(`Cannot judge spend ${id}: ${reasonOf(error)}.`),
      )
      .finally(() => judging.delete(id));
  }

  const loop = new Loop(parts, {
    purpose: "act on waiting spends and changes",
    period: () => 2 * SECOND,
    async step() {
      const due = store.db
        .selectFrom("spends")
        .select(["id", "state"])
        .where("due_at", "<=", clock.now());
      await eachApart(await due.orderBy("due_at").limit(BATCH).execute(), async ({ id, state }) => {
        if (state === "waiting") return judgeAside(id);
        await inTurn(parts, async (tx) => {
          const spend = await spendById(tx.db, id);
          if (spend.state === "unsigned") await lapse(tx, parts, spend);
        });
      });
      const ripe = await store.db
        .selectFrom("approvals")
        .select("id")
        .where("state", "=", "pending")
        .where("ready_at", "<=", clock.now())
        .where("spend_id", "is", null)
        .orderBy("id")
        .limit(BATCH)
        .execute();
      await eachApart(ripe, ({ id }) =>
        inTurn(parts, async (tx) => {
          const approval = await findApproval(tx.db, { id });
          if (approval?.state === "pending") await reviewChange(tx, parts, approval);
        }),
      );
      return undefined;
    },
  });
  store.on("spends", signal, loop.wake);
  return loop;
}

/** Sees a network's new wallets through to being usable. */
export function establishingLoop(parts: CosignerParts, rail: Rail): Loop {
  const { store, secret, signal } = parts;
  const { network } = rail;
  const loop = new Loop(parts, {
    purpose: `deploy Safes on ${network}`,
    period: () => 4 * SECOND,
    async step() {
      const wallets = await guardedWallets({ db: store.db, secret }, { network, ready: 0 });
      await eachApart(wallets, async (wallet) => {
        if (!(await rail.establish?.(store, wallet))) return;
        await inTurn(parts, async (tx) => {
          await tx.db
            .updateTable("guarded_wallets")
            .set({ ready: 1 })
            .where("id", "=", wallet.id)
            .execute();
          await announce(tx, parts, byBelfry(wallet.workspace_id), {
            type: "guard.ready",
            network,
            title: `The Safe of ${nameOf(wallet)} is deployed`,
            body: `It can be paid at ${wallet.handle}.`,
            data: { guardedWalletId: wallet.id, address: wallet.handle },
          });
        });
      });
      return undefined;
    },
  });
  store.on("spends", signal, loop.wake);
  return loop;
}
