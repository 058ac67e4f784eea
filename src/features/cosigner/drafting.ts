import { type Caller, tokenOf } from "../../core/accounts/index.ts";
import type { Once } from "../../core/http/idempotency.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { HOUR, type Millis } from "../../lib/clock.ts";
import type { Draft } from "./chain-signer.ts";
import type { GuardedWallet } from "./guarded-wallets.ts";
import type { SpendOrder } from "./orders.ts";
import { type CosignerParts, requireAllowed, signerOf } from "./parts.ts";
import { settingsOf } from "./policy.ts";
import {
  announceSpend,
  isInFlight,
  isUndecided,
  rootIdOf,
  type Spend,
  versionsOf,
} from "./spends.ts";

/** How long coins stay reserved for a spend that the user has not signed. */
const DRAFT_LIFETIME: Millis = HOUR;
/** Another instance can reserve the same coins between our read and our write. */
const TRIES = 20;

class CoinsTaken extends Refusal {
  constructor() {
    super(409, "Other spends keep taking the same coins. Try again.", { code: "RESERVED" });
  }
}

const queues = new WeakMap<CosignerParts, Map<number, Promise<unknown>>>();

/**
 * Runs one wallet's drafts one after another on this instance, so that they do not pick the same
 * coins.
 */
export function oneAtATime<T>(
  parts: CosignerParts,
  wallet: GuardedWallet,
  work: () => Promise<T>,
): Promise<T> {
  const queue = queues.get(parts) ?? new Map<number, Promise<unknown>>();
  const turn = Promise.allSettled([queue.get(wallet.id)]).then(work);
  queues.set(parts, queue.set(wallet.id, turn));
  return turn;
}

/** A replacement must conflict with every earlier version, so only the newest can be replaced. */
async function requireReplaceable(db: Db, { id, root_id }: Spend): Promise<void> {
  const versions = await versionsOf(db, rootIdOf({ id, root_id }));
  const spend = versions.find((one) => one.id === id) as Spend;
  if (!isInFlight(spend))
    throw new Refusal(409, `This spend is ${spend.state}, and not on its way.`);
  const newer = versions.findLast((one) => one.id > id && (isUndecided(one) || isInFlight(one)));
  if (newer)
    throw new Refusal(409, `Spend ${newer.id} is replacing this one already. Act on that.`);
}

export async function requireUnfrozen(db: Db, wallet: GuardedWallet): Promise<void> {
  if ((wallet.frozen_at ?? (await settingsOf(db, wallet.workspace_id)).frozenAt) === null) return;
  throw new Refusal(403, "This wallet is frozen, so Belfry signs nothing for it.", {
    code: "FROZEN",
  });
}

/** Builds and validates the transaction for an order, without reserving anything. */
export async function draftOf(
  parts: CosignerParts,
  wallet: GuardedWallet,
  order: SpendOrder,
): Promise<Draft> {
  const signer = signerOf(parts, wallet.network);
  await requireAllowed(parts, signer);
  if (!wallet.ready) throw new Refusal(409, "This wallet's Safe has not been deployed yet.");
  if ("replaces" in order) await requireReplaceable(parts.store.db, order.replaces);
  const draft = await signer.draft(wallet, order);
  const [fee, most] = [draft.effects.fee?.amount ?? 0, order.maxFee];
  if (!most || BigInt(fee) <= BigInt(most)) return draft;
  const message = `maxFee: the fee would be ${fee} sats, which is more than ${most}`;
  throw new Refusal(409, message, { code: "FEE_TOO_HIGH" });
}

async function storeSpend(
  tx: Tx,
  parts: CosignerParts,
  caller: Caller,
  { wallet, order, draft }: { wallet: GuardedWallet; order: SpendOrder; draft: Draft },
): Promise<number> {
  const replaces = "replaces" in order ? order.replaces : undefined;
  if (replaces) await requireReplaceable(tx.db, replaces);
  const now = parts.clock.now();
  const spend = await tx.db
    .insertInto("spends")
    .values({
      workspace_id: wallet.workspace_id,
      guarded_id: wallet.id,
      network: wallet.network,
      kind: order.kind,
      state: "unsigned",
      replaces_id: replaces?.id ?? null,
      root_id: replaces ? rootIdOf(replaces) : null,
      digest: draft.digest,
      body: draft.body,
      effects: JSON.stringify(draft.effects),
      reasons: "[]",
      built_by: caller.account.id,
      built_with: tokenOf(caller)?.id ?? null,
      requester: caller.actor,
      created_at: now,
      due_at: now + DRAFT_LIFETIME,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  if (draft.claims.length > 0) {
    const claimed = await tx.db
      .insertInto("spend_claims")
      .values(draft.claims.map((claim) => ({ guarded_id: wallet.id, claim, spend_id: spend.id })))
      .onConflict((conflict) => conflict.doNothing())
      .returning("claim")
      .execute();
    if (claimed.length < draft.claims.length) throw new CoinsTaken();
  }
  await announceSpend(tx, parts, caller, "spend.built", spend);
  return spend.id;
}

/** Stores a spend and reserves its coins. Returns its id, which is the same for a repeated request. */
export function openSpend(
  parts: CosignerParts,
  caller: Caller,
  wallet: GuardedWallet,
  order: SpendOrder,
  once: Once,
): Promise<number> {
  const { db } = parts.store;
  async function attempt(): Promise<number> {
    if (order.kind !== "cancellation") await requireUnfrozen(db, wallet);
    if (order.kind === "payment")
      await signerOf(parts, wallet.network).requireNoOpenPayment?.(wallet);
    // Selecting among thousands of coins is slow, so it stays outside the write that alerts wait
    // for.
    const draft = await draftOf(parts, wallet, order);
    return parts.store.write((tx) =>
      once.make(tx, () => storeSpend(tx, parts, caller, { wallet, order, draft })),
    );
  }
  return oneAtATime(parts, wallet, async () => {
    for (let tries = 1; ; tries++) {
      try {
        return (await once.earlier(db)) ?? (await attempt());
      } catch (error) {
        // A duplicate of this request, on another instance, may be what took the coins.
        const duplicate = await once.earlier(db);
        if (duplicate !== undefined) return duplicate;
        if (!(error instanceof CoinsTaken) || tries === TRIES) throw error;
      }
    }
  });
}
