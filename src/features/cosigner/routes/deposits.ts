import { z } from "zod";
import { announce, type Caller, callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { idParams, numeral, oneOf, time } from "../../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../../core/http/paging.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import type { Db } from "../../../core/store/store.ts";
import { depositsIn, updateDeposits } from "../../wallets/index.ts";
import { ADMIN, type CosignerParts, READ, writeLocked } from "../parts.ts";

const tags = ["Screening"];
const STATES = ["unscreened", "clear", "held", "released"] as const;

const depositView = z.object({
  id: z.int(),
  guardedWalletId: z.int(),
  network: z.string(),
  txHash: z.string(),
  state: z.enum(STATES),
  reason: z.string().nullable().describe("Why it was held"),
  createdAt: time,
});
export type DepositView = z.infer<typeof depositView>;

function depositsOf(db: Db, { workspaceId }: Caller) {
  const joined = depositsIn(db)
    .innerJoin("guarded_wallets as own", (join) =>
      join
        .onRef("own.wallet_id", "=", "deposits.wallet_id")
        .onRef("own.network", "=", "deposits.network"),
    )
    .select(["deposits.id", "own.id as guardedWalletId", "own.network", "hash as txHash"])
    .select(["state", "reason", "deposits.created_at as createdAt"])
    .where("workspace_id", "=", workspaceId);
  return db.selectFrom(joined.as("found")).selectAll();
}

export function addDepositRoutes(api: Server, parts: CosignerParts): void {
  api.get(
    "/api/deposits",
    allow(READ, {
      tags,
      summary: "List the transactions of guarded wallets as screening saw them, the newest first",
      querystring: pageQuery(50, 500).extend({
        guardedWalletId: numeral(0).optional(),
        state: oneOf(STATES).optional(),
      }),
      response: { 200: z.object({ deposits: z.array(depositView), ...pageFields }) },
    }),
    async (request) => {
      const all = depositsOf(parts.store.db, callerOf(request));
      const { guardedWalletId, state } = request.query;
      const [deposits, page] = await readPage(
        all.where((eb) => eb.and({ guardedWalletId, state })),
        request.query,
      );
      return { deposits, ...page };
    },
  );

  api.post(
    "/api/deposits/:id/release",
    allow(ADMIN, {
      tags,
      summary: "Let the coins of a held payment be spent",
      params: idParams,
      response: { 200: depositView },
    }),
    (request) =>
      writeLocked(parts, async (tx) => {
        const [caller, { id }] = [callerOf(request), request.params];
        const deposit = await depositsOf(tx.db, caller).where("id", "=", id).executeTakeFirst();
        if (!deposit) throw new Refusal(404, "There is no such deposit.");
        if (deposit.state !== "held")
          throw new Refusal(409, `This deposit is ${deposit.state}, and not held.`);
        await updateDeposits(tx, { state: "released" }).where("id", "=", id).execute();
        const { network, txHash, guardedWalletId } = deposit;
        const [title, data] = [
          `The held payment ${txHash} was released`,
          { depositId: id, guardedWalletId, txHash },
        ];
        await announce(tx, parts, caller, { type: "deposit.released", network, title, data });
        return { ...deposit, state: "released" as const };
      }),
  );
}
