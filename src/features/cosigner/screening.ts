import { announce, byBelfry } from "../../core/accounts/index.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { eachApart } from "../../lib/batches.ts";
import { MINUTE, type Millis, SECOND } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { type Deposit, screens } from "./deposits.ts";
import { inWords } from "./effects.ts";
import { type Guarded, guardedWallets, nameOf } from "./guarded.ts";
import { type CosignerParts, inTurn } from "./parts.ts";
import type { Arrival, Rail } from "./rail.ts";
import { askWebhook } from "./trial.ts";

const BATCH = 50;
/** For this long a payment that the sources cannot show is asked for again. It is frozen meanwhile. */
const PATIENCE: Millis = 10 * MINUTE;

/** Why a payment is to be held, if it is. */
async function objectionTo(
  parts: CosignerParts,
  wallet: Guarded,
  hash: string,
  arrival: Arrival,
): Promise<string | undefined> {
  const { screeningList, screeningUrl } = parts.cosigner;
  const { amounts, senders, doubt } = arrival;
  if (amounts.length === 0) return undefined;
  if (screeningList instanceof Error) return "The operator's list could not be read.";
  const listed = senders.find(({ payee }) => screeningList?.has(payee));
  if (listed) return `Its sender ${listed.address} is on the operator's list.`;
  if (screeningList && doubt)
    return `Its senders could not be checked against the operator's list: ${doubt}`;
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
      sendersComplete: !doubt,
    },
  );
  if ("failure" in reply) return `The screening webhook gave no verdict (${reply.failure}).`;
  return reply.allowed
    ? undefined
    : `The screening webhook objects${reply.reason ? `: “${reply.reason}”` : "."}`;
}

async function isOwn(
  { store: { db } }: CosignerParts,
  { wallet_id, hash }: Deposit,
): Promise<boolean> {
  const query = db.selectFrom("wallet_vouchers").select("digest");
  return Boolean(await query.where((eb) => eb.and({ wallet_id, digest: hash })).executeTakeFirst());
}

async function screen(parts: CosignerParts, rail: Rail, deposit: Deposit): Promise<void> {
  const { id, wallet_id, network, hash, created_at } = deposit;
  // A Safe's address is watched on every chain, and guarded on one.
  const [wallet] = await guardedWallets({ ...parts, db: parts.store.db }, { wallet_id, network });
  const wanted = screens(parts.cosigner) && !(await isOwn(parts, deposit));
  let [arrival, reason]: [Arrival | undefined, string | undefined] = [undefined, undefined];
  try {
    arrival = wallet && (await rail.arrival(wallet, hash, wanted));
    if (wallet && arrival && wanted) reason = await objectionTo(parts, wallet, hash, arrival);
  } catch (error) {
    if (wanted && parts.clock.now() - created_at < PATIENCE) throw error;
    if (wanted) reason = `It could not be screened: ${reasonOf(error)}`;
  }
  if (parts.signal.aborted) return;
  await inTurn(parts, async (tx) => {
    const changed = await tx.db
      .updateTable("deposits")
      .set({ state: reason ? "held" : "clear", reason: reason ?? null })
      .where((eb) => eb.and({ id, state: "unscreened" }))
      .returning("id")
      .executeTakeFirst();
    if (!changed || !reason || !wallet) return;
    const amounts = arrival?.amounts ?? [];
    await announce(tx, parts, byBelfry(wallet.workspace_id), {
      type: "deposit.held",
      network,
      title: `A payment to ${nameOf(wallet)} is held`,
      body: `${reason}\n\n${amounts.slice(0, 5).map(inWords).join(" and ") || "It"} cannot be spent until an admin releases it.\n\nTransaction: ${hash}`,
      data: { depositId: id, guardedWalletId: wallet.id, txHash: hash, reason },
    });
  });
}

/** Looks at each new transaction of a guarded wallet once. Without screening, that only keeps its bytes. */
export function screeningLoop(parts: CosignerParts, rail: Rail): Loop {
  const { store, signal } = parts;
  let after = 0;
  const loop = new Loop(parts, {
    purpose: `screen payments on ${rail.network}`,
    period: () => 5 * SECOND,
    async step() {
      const deposits = await store.db
        .selectFrom("deposits")
        .selectAll()
        .where((eb) => eb.and({ state: "unscreened", network: rail.network }))
        .where("id", ">", after)
        .orderBy("id")
        .limit(BATCH)
        .execute();
      // Those that keep failing must not hide the ones behind them.
      after = deposits.length === BATCH ? (deposits.at(-1) as Deposit).id : 0;
      await eachApart(deposits, (deposit) => screen(parts, rail, deposit));
      return after > 0 ? "again" : undefined;
    },
  });
  store.on("spends", signal, loop.wake);
  return loop;
}
