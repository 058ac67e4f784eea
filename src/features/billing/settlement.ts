import { sql } from "kysely";
import type { Audit } from "../../core/accounts/index.ts";
import { setPaidPlan } from "../../core/accounts/index.ts";
import type { ChainListener, EvmBatch } from "../../core/chain/listeners.ts";
import { bestChainOf, tipHeightOf } from "../../core/chain/tracker/status.ts";
import type { Schema } from "../../core/store/schema.ts";
import { type Store, type Tx, takeLock } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { Clock } from "../../lib/clock.ts";
import {
  type PaymentRequest,
  paymentMismatch,
  paymentsIn,
  planFrom,
  timingProblem,
} from "./rules.ts";
import { BILLING_CHAIN, type BillingTerms } from "./terms.ts";

export type Sighting = Schema["payment_sightings"];

interface Parts {
  store: Store;
  clock: Clock;
  audit: Audit;
}

export async function storeSightings({ db }: Tx, sightings: Sighting[]): Promise<void> {
  await db
    .insertInto("payment_sightings")
    .values(sightings)
    .onConflict((conflict) => conflict.doNothing())
    .execute();
}

async function setPlan(
  tx: Tx,
  { audit }: Parts,
  request: PaymentRequest,
  action: string,
  actor: string,
): Promise<void> {
  const payments = await tx.db
    .selectFrom("payment_requests")
    .selectAll()
    .where("account_id", "=", request.account_id)
    .where("confirmed_at", "is not", null)
    .orderBy("confirmed_at")
    .orderBy("id")
    .execute();
  const { workspace_id } = await setPaidPlan(tx, request.account_id, planFrom(payments));
  await audit.record(tx, { actor, workspaceId: workspace_id }, action, {
    paymentRequestId: request.uid,
    tier: request.tier,
  });
}

/** Does nothing if the request is paid already, or the transaction has paid another. */
export async function settle(
  tx: Tx,
  parts: Parts,
  { request_id, tx_hash, height }: Sighting,
  actor: string,
): Promise<void> {
  await takeLock(tx, "events");
  const used = tx.db.selectFrom("payment_requests").select("id").where("tx_hash", "=", tx_hash);
  if (await used.executeTakeFirst()) return;
  const request = await tx.db
    .updateTable("payment_requests")
    .set({ tx_hash, height, confirmed_at: parts.clock.now() })
    .where("id", "=", request_id)
    .where("tx_hash", "is", null)
    .returningAll()
    .executeTakeFirst();
  if (request) await setPlan(tx, parts, request, "payment.confirmed", actor);
}

/** Payments in the best chain that would settle an unpaid request once they are deep enough. */
export function unsettled(db: Tx["db"]) {
  return db
    .selectFrom("payment_requests as request")
    .innerJoin("payment_sightings as sighting", "sighting.request_id", "request.id")
    .selectAll("sighting")
    .where("request.tx_hash", "is", null)
    .where((eb) =>
      eb.exists(
        bestChainOf(db, BILLING_CHAIN).where(
          "blocks.hash",
          "=",
          sql.ref<string>("sighting.block_hash"),
        ),
      ),
    )
    .where((eb) =>
      eb.not(
        eb.exists(
          eb
            .selectFrom("payment_requests as other")
            .select("other.id")
            .whereRef("other.tx_hash", "=", "sighting.tx_hash"),
        ),
      ),
    );
}

/** Settles requests from the blocks that are scanned anyway, and unsettles what a reorg undoes. */
export function paymentListener(parts: Parts, terms: BillingTerms): ChainListener<EvmBatch> {
  const { store } = parts;
  const actor = `the ${BILLING_CHAIN} chain`;

  async function settleDeep(tx: Tx): Promise<void> {
    const tip = await tipHeightOf(tx.db, BILLING_CHAIN);
    const deep = unsettled(tx.db).where("sighting.height", "<=", tip - terms.confirmations + 1);
    for (const sighting of await deep.orderBy("sighting.height").orderBy("request.id").execute()) {
      await settle(tx, parts, sighting, actor);
    }
  }

  return {
    async inspect({ transactions, seenIn: { block, minedAt } }) {
      const paying = transactions
        .map((transaction) => ({
          hash: transaction.hash,
          payments: paymentsIn(transaction).filter(
            ({ recipient }) => recipient === terms.recipient,
          ),
        }))
        .filter(({ payments }) => payments.length > 0);
      if (!block || paying.length === 0) return {};
      const amounts = paying.flatMap(({ payments }) => payments.map(({ amount }) => amount));
      const requests = await inBatches([...new Set(amounts)], (batch) =>
        store.db.selectFrom("payment_requests").selectAll().where("amount", "in", batch).execute(),
      );
      const sightings = requests
        .filter((request) => !timingProblem(request, block.height, minedAt ?? 0))
        .flatMap((request) => {
          const payer = paying.find(({ payments }) => !paymentMismatch(request, payments));
          return payer
            ? {
                request_id: request.id,
                block_hash: block.hash,
                tx_hash: payer.hash,
                height: block.height,
              }
            : [];
        });
      if (sightings.length === 0) return {};
      return {
        async record(tx) {
          await storeSightings(tx, sightings);
          await settleDeep(tx);
        },
      };
    },

    async moved(tx, { rewound }) {
      if (rewound) {
        await takeLock(tx, "events");
        const undone = await tx.db
          .updateTable("payment_requests")
          .set({ tx_hash: null, height: null, confirmed_at: null })
          .where("height", ">", rewound.to)
          .returningAll()
          .execute();
        for (const request of undone) await setPlan(tx, parts, request, "payment.reorged", actor);
      }
      await settleDeep(tx);
    },
  };
}
