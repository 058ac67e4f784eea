import type { Selectable } from "kysely";
import { announce, belfryActor } from "../../core/accounts/index.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db } from "../../core/store/store.ts";
import { forEachIsolated } from "../../lib/batches.ts";
import { MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { depositsIn, isFromOutside, updateDeposits } from "../wallets/index.ts";
import type { ChainSigner, DepositDetails } from "./chain-signer.ts";
import { formatAmount } from "./effects.ts";
import { askWebhook } from "./evaluation.ts";
import { type GuardedWallet, guardedWallets, quotedName } from "./guarded-wallets.ts";
import { type CosignerOptions, type CosignerParts, writeLocked } from "./parts.ts";

export type Deposit = Selectable<Schema["deposits"]>;

export function isScreeningOn({ screeningList, screeningUrl }: CosignerOptions): boolean {
  return screeningList !== undefined || screeningUrl !== undefined;
}

/** The hashes of the deposits that may not be spent: those that are held or not yet screened. */
export async function frozenDeposits(
  db: Db,
  options: CosignerOptions,
  wallet: GuardedWallet,
): Promise<Set<string>> {
  const rows = await depositsIn(db)
    .select("hash")
    .where("state", "in", isScreeningOn(options) ? ["held", "unscreened"] : ["held"])
    .where((eb) => eb.and({ wallet_id: wallet.wallet_id, network: wallet.network }))
    .where(isFromOutside)
    .execute();
  return new Set(rows.map(({ hash }) => hash));
}

const LIST_UNREAD = "The operator's list could not be read.";

const BATCH = 50;
/**
 * How long screening retries a deposit that it cannot look up, before holding it. It is frozen
 * meanwhile.
 */
const RETRY_PERIOD: Millis = 10 * MINUTE;

/** The reason to hold a deposit, or undefined to clear it. */
async function objectionTo(
  parts: CosignerParts,
  wallet: GuardedWallet,
  hash: string,
  details: DepositDetails,
): Promise<string | undefined> {
  const { screeningList, screeningUrl } = parts.cosigner;
  const { amounts, senders, whyIncomplete } = details;
  if (amounts.length === 0) return undefined;
  if (screeningList instanceof Error) return LIST_UNREAD;
  const listed = senders.find(({ payee }) => screeningList?.has(payee));
  if (listed) return `Its sender ${listed.address} is on the operator's list.`;
  if (screeningList && whyIncomplete)
    return `Its senders could not be checked against the operator's list: ${whyIncomplete}`;
  if (!screeningUrl) return undefined;
  const reply = await askWebhook(
    parts,
    { url: screeningUrl.href, trusted: true },
    {
      type: "deposit.verdict",
      guardedWalletId: wallet.id,
      network: wallet.network,
      txHash: hash,
      amounts,
      senders: senders.map(({ address }) => address),
      sendersComplete: !whyIncomplete,
    },
  );
  if ("failure" in reply) return `The screening webhook gave no verdict (${reply.failure}).`;
  return reply.allowed
    ? undefined
    : `The screening webhook objects${reply.reason ? `: “${reply.reason}”` : "."}`;
}

async function isCosigned({ store }: CosignerParts, { id }: Deposit): Promise<boolean> {
  const query = depositsIn(store.db).select("id").where("id", "=", id).where(isFromOutside);
  return !(await query.executeTakeFirst());
}

async function screen(parts: CosignerParts, signer: ChainSigner, deposit: Deposit): Promise<void> {
  const { id, wallet_id, network, hash, created_at } = deposit;
  // A Safe's address is watched on every chain, but guarded on only one.
  const [wallet] = await guardedWallets({ ...parts, db: parts.store.db }, { wallet_id, network });
  const wanted = isScreeningOn(parts.cosigner) && !(await isCosigned(parts, deposit));
  let [details, reason]: [DepositDetails | undefined, string | undefined] = [undefined, undefined];
  try {
    details = wallet && (await signer.inspectDeposit(wallet, hash, wanted));
    if (wallet && details && wanted) reason = await objectionTo(parts, wallet, hash, details);
  } catch (error) {
    if (wanted && parts.clock.now() - created_at < RETRY_PERIOD) throw error;
    if (wanted) reason = `It could not be screened: ${reasonOf(error)}`;
  }
  if (parts.signal.aborted) return;
  await writeLocked(parts, async (tx) => {
    const changed = await updateDeposits(tx, {
      state: reason ? "held" : "clear",
      reason: reason ?? null,
    })
      .where((eb) => eb.and({ id, state: "unscreened" }))
      .returning("id")
      .executeTakeFirst();
    if (!changed || !reason || !wallet) return;
    const amounts = details?.amounts ?? [];
    await announce(tx, parts, belfryActor(wallet.workspace_id), {
      type: "deposit.held",
      network,
      title: `A payment to ${quotedName(wallet)} is held`,
      body: `${reason}\n\n${amounts.slice(0, 5).map(formatAmount).join(" and ") || "It"} cannot be spent until an admin releases it.\n\nTransaction: ${hash}`,
      data: { depositId: id, guardedWalletId: wallet.id, txHash: hash, reason },
      subjectId: id,
    });
  });
}

/** Has the payments screened again that were held only for want of the list. */
async function requeueUnread(parts: CosignerParts, network: string): Promise<void> {
  await writeLocked(parts, (tx) =>
    updateDeposits(tx, { state: "unscreened", reason: null })
      .where((eb) => eb.and({ network, state: "held", reason: LIST_UNREAD }))
      .execute(),
  );
}

/** Keeps trying a list that could not be read. Each instance reads its own file. */
export function rereadingLoop(parts: CosignerParts): Loop {
  const { cosigner, log } = parts;
  return new Loop(parts, {
    purpose: "read the screening list",
    period: () => 10 * SECOND,
    async step() {
      if (!(cosigner.screeningList instanceof Error) || !cosigner.readScreeningList)
        return undefined;
      cosigner.screeningList = await cosigner.readScreeningList();
      if (cosigner.screeningList instanceof Set) log.info("The screening list has been read.");
      return undefined;
    },
  });
}

/** Screens each new transaction of a guarded wallet. With screening off, it only stores the bytes. */
export function screeningLoop(parts: CosignerParts, signer: ChainSigner): Loop {
  const { store, signal } = parts;
  let [after, isRequeued] = [0, false];
  const loop = new Loop(parts, {
    purpose: `screen payments on ${signer.network}`,
    period: () => 5 * SECOND,
    async step() {
      if (!isRequeued && parts.cosigner.screeningList instanceof Set) {
        await requeueUnread(parts, signer.network);
        isRequeued = true;
      }
      const deposits = await depositsIn(store.db)
        .selectAll()
        .where((eb) => eb.and({ state: "unscreened", network: signer.network }))
        .where("id", ">", after)
        .orderBy("id")
        .limit(BATCH)
        .execute();
      // Page onwards, so that deposits that keep failing do not block later ones.
      after = deposits.length === BATCH ? (deposits.at(-1) as Deposit).id : 0;
      await forEachIsolated(deposits, (deposit) => screen(parts, signer, deposit));
      return after > 0 ? "again" : undefined;
    },
  });
  store.on("spends", signal, loop.wake);
  return loop;
}
