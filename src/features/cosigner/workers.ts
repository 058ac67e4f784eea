// The co-signer's background work, which runs only on the leader.

import { announce, belfryActor } from "../../core/accounts/index.ts";
import type { Broadcaster } from "../../core/chain/broadcaster.ts";
import { confirmationIn } from "../../core/chain/tracker/status.ts";
import type { Move } from "../../core/chain/watcher.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Tx, takeLock } from "../../core/store/store.ts";
import { forEachIsolated, groupBy } from "../../lib/batches.ts";
import { type Millis, remaining, SECOND } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { findApproval } from "./approvals.ts";
import type { ChainSigner, SendResult, SpendOutcome } from "./chain-signer.ts";
import { freezeOn } from "./freeze.ts";
import { type GuardedWallet, guardedById, guardedWallets, quotedName } from "./guarded-wallets.ts";
import { type CosignerParts, writeLocked } from "./parts.ts";
import { reviewChange } from "./policy-changes.ts";
import { release, type Stop } from "./release.ts";
import { expireUnsigned, processSpend } from "./signing.ts";
import {
  announceSpend,
  closeSpend,
  hasLeft,
  IN_FLIGHT,
  isInFlight,
  isUndecided,
  releaseClaims,
  rootIdOf,
  type Spend,
  spendById,
  updateSpend,
  versionsOf,
} from "./spends.ts";

const CALL_FAILED = "The Safe used its nonce, but the call failed.";

/**
 * Records the outcome of a spend and its replacements together, as they use the same coins or
 * nonce.
 */
async function settleVersions(
  tx: Tx,
  parts: CosignerParts,
  signer: ChainSigner,
  wallet: GuardedWallet,
  outcomes: [Spend, SpendOutcome][],
): Promise<void> {
  const [winner, outcome] =
    outcomes.find(([, { state }]) => state === "confirmed") ??
    (outcomes[0] as [Spend, SpendOutcome]);
  const belfry = belfryActor(wallet.workspace_id);
  const won = outcome.state === "confirmed";
  const confirmedName = won
    ? `Spend ${winner.id}`
    : outcome.by
      ? `Transaction ${outcome.by}`
      : "Another transaction";
  for (const spend of await versionsOf(tx.db, rootIdOf(winner))) {
    if (isUndecided(spend))
      await closeSpend(tx, parts, belfry, spend, "cancelled", `${confirmedName} confirmed first.`);
    if (!isInFlight(spend) || !(won || outcomes.some(([{ id }]) => id === spend.id))) continue;
    const update =
      won && spend.id === winner.id
        ? ({
            state: "confirmed",
            hash: outcome.hash,
            error: outcome.failed ? CALL_FAILED : null,
          } as const)
        : ({ state: "replaced", error: `${confirmedName} confirmed in its place.` } as const);
    const settled = await updateSpend(tx, spend.id, { ...update, height: outcome.block.height });
    await releaseClaims(tx, spend);
    await announceSpend(tx, parts, belfry, `spend.${update.state}`, settled);
  }
  await signer.settled?.(tx, wallet, winner);
}

/**
 * A source that is down is offered nothing, so that the signature stays where a freeze can hold it.
 */
async function releaseTo(
  broadcaster: Broadcaster,
  parts: CosignerParts,
  spend: Spend,
): Promise<Stop | undefined> {
  try {
    if (!hasLeft(spend)) await broadcaster.fetch((source) => source.tip());
  } catch (error) {
    return { error: reasonOf(error) };
  }
  return release(parts, spend.id);
}

/**
 * Rebroadcasts each co-signed spend until it, or a conflicting transaction, confirms. A Safe has no
 * `broadcaster`: its gas station does the sending.
 */
export function broadcastLoop(
  parts: CosignerParts,
  signer: ChainSigner,
  broadcaster?: Broadcaster,
): Loop {
  const { store, clock, signal } = parts;
  const { network, pauses } = signer;
  const lastTried = new Map<number, Millis>();

  async function send(wallet: GuardedWallet, spend: Spend): Promise<void> {
    if (await freezeOn(store.db, spend)) {
      lastTried.delete(spend.id);
      return;
    }
    const length = spend.state === "signed" ? pauses.unsent : pauses.sent;
    if (
      lastTried.has(spend.id) &&
      remaining({ from: lastTried.get(spend.id) ?? 0, length }, clock.now()) > 0
    )
      return;
    lastTried.set(spend.id, clock.now());
    const stop = broadcaster && (await releaseTo(broadcaster, parts, spend));
    if (stop && !stop.error) return;
    const result: SendResult = stop ?? (await signer.send(store, wallet, spend));
    const { hash, error = null } = result;
    const first = hash !== undefined && spend.state === "signed";
    if (!first && error === spend.error && (hash ?? spend.hash) === spend.hash) return;
    await writeLocked(parts, async (tx) => {
      if (!isInFlight(await spendById(tx.db, spend.id))) return;
      const sent = first && ({ state: "broadcast", sent_at: clock.now() } as const);
      const after = await updateSpend(tx, spend.id, { error, hash: hash ?? spend.hash, ...sent });
      const event = first ? "spend.broadcast" : error && !spend.error && "spend.stuck";
      if (event) await announceSpend(tx, parts, belfryActor(spend.workspace_id), event, after);
    });
  }

  async function follow(versions: Spend[]): Promise<void> {
    const newest = versions.at(-1) as Spend;
    const wallet = await guardedById({ ...parts, db: store.db }, newest.guarded_id);
    const outcomes: [Spend, SpendOutcome][] = [];
    for (const spend of versions) {
      const outcome = await signer.outcomeOf(wallet, spend);
      if (outcome) outcomes.push([spend, outcome]);
    }
    if (outcomes.length === 0) return send(wallet, newest);
    await writeLocked(parts, async (tx) => {
      // A reorg may have undone an outcome since it was read. The next round looks again.
      for (const [, { block }] of outcomes)
        if (!(await confirmationIn(tx.db, network, block))) return;
      await settleVersions(tx, parts, signer, wallet, outcomes);
    });
    for (const { id } of versions) lastTried.delete(id);
  }

  const loop = new Loop(parts, {
    purpose: `follow co-signed spends on ${network}`,
    period: () => 2 * SECOND,
    async step() {
      const query = store.db.selectFrom("spends").selectAll().where("network", "=", network);
      const spends = await query.where("state", "in", IN_FLIGHT).orderBy("id").execute();
      const ids = new Set(spends.map(({ id }) => id));
      for (const id of lastTried.keys()) if (!ids.has(id)) lastTried.delete(id);
      return void (await forEachIsolated([...groupBy(spends, rootIdOf).values()], follow));
    },
  });
  store.on("spends", signal, loop.wake);
  return loop;
}

/** After a reorg, reopens the spends that were confirmed or replaced in the disconnected blocks. */
export async function rewindSpends(
  tx: Tx,
  parts: CosignerParts,
  network: string,
  { rewound }: Move,
): Promise<void> {
  if (!rewound) return;
  await takeLock(tx, "events");
  const reopened = await tx.db
    .updateTable("spends")
    .set((eb) => ({
      // One that never left has yet to pass the guard.
      state: eb
        .case()
        .when("left_at", "is", null)
        .then("signed" as const)
        .else("broadcast" as const)
        .end(),
      height: null,
      error: null,
    }))
    .where("network", "=", network)
    .where("state", "in", ["confirmed", "replaced"])
    .where("height", ">", rewound.to)
    .returningAll()
    .execute();
  for (const spend of reopened) {
    await announceSpend(tx, parts, belfryActor(spend.workspace_id), "spend.reorged", spend);
    const claims = parts.signers.get(network)?.claimsOf(spend) ?? [];
    await tx.db
      .insertInto("spend_claims")
      .values(claims.map((claim) => ({ guarded_id: spend.guarded_id, claim, spend_id: spend.id })))
      .onConflict((conflict) => conflict.doNothing())
      .execute();
  }
}

const BATCH = 100;

/** Processes the spends and policy changes whose delay or deadline has passed. */
export function deadlineLoop(parts: CosignerParts): Loop {
  const { store, clock, log, signal } = parts;
  const evaluating = new Set<number>();

  /** Not awaited: one workspace's slow webhook must not hold up another's spend. */
  function evaluateInBackground(id: number): void {
    if (evaluating.has(id)) return;
    evaluating.add(id);
    void processSpend(parts, id)
      .catch(
        (error: unknown) =>
          signal.aborted || log.warn(`Cannot judge spend ${id}: ${reasonOf(error)}.`),
      )
      .finally(() => evaluating.delete(id));
  }

  const loop = new Loop(parts, {
    purpose: "act on waiting spends and changes",
    period: () => 2 * SECOND,
    async step() {
      const due = store.db
        .selectFrom("spends")
        .select(["id", "state"])
        .where("due_at", "<=", clock.now());
      await forEachIsolated(
        await due.orderBy("due_at").limit(BATCH).execute(),
        async ({ id, state }) => {
          if (state === "waiting") return evaluateInBackground(id);
          await writeLocked(parts, async (tx) => {
            const spend = await spendById(tx.db, id);
            if (spend.state === "unsigned") await expireUnsigned(tx, parts, spend);
          });
        },
      );
      const ready = await store.db
        .selectFrom("approvals")
        .select("id")
        .where("state", "=", "pending")
        .where("ready_at", "<=", clock.now())
        .where("spend_id", "is", null)
        .orderBy("id")
        .limit(BATCH)
        .execute();
      await forEachIsolated(ready, ({ id }) =>
        writeLocked(parts, async (tx) => {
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

/** Deploys a network's new Safes, and marks each wallet as ready once its Safe exists. */
export function deploymentLoop(parts: CosignerParts, signer: ChainSigner): Loop {
  const { store, secret, signal } = parts;
  const { network } = signer;
  const loop = new Loop(parts, {
    purpose: `deploy Safes on ${network}`,
    period: () => 4 * SECOND,
    async step() {
      const wallets = await guardedWallets({ db: store.db, secret }, { network, ready: 0 });
      await forEachIsolated(wallets, async (wallet) => {
        if (!(await signer.deploy?.(store, wallet))) return;
        await writeLocked(parts, async (tx) => {
          await tx.db
            .updateTable("guarded_wallets")
            .set({ ready: 1 })
            .where("id", "=", wallet.id)
            .execute();
          await announce(tx, parts, belfryActor(wallet.workspace_id), {
            type: "guard.ready",
            network,
            title: `The Safe of ${quotedName(wallet)} is deployed`,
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
