import type { FastifyRequest } from "fastify";
import { z } from "zod";
import {
  type AccountParts,
  callerOf,
  emailAddress,
  findAccount,
} from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import {
  bodyOf,
  expecting,
  networkName,
  requireNetwork,
  sats,
  text,
  time,
  truth,
} from "../../core/http/fields.ts";
import { idempotencyHeaders, Once } from "../../core/http/idempotency.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import { sum } from "../../lib/amounts.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { coinsOf } from "./coins.ts";
import { incomingOf, noteLook } from "./incoming.ts";
import { FeeKey } from "./key.ts";
import { draftWithdrawal, latestWithdrawal, type Withdrawal, withdraw } from "./withdrawals.ts";

const WITHDRAWALS = "/api/fee-wallet/withdrawals";
const tags = ["Fee wallet"];
const WRITE = { role: "owner", scope: "fees:write" } as const;

const withdrawalView = z.object({
  txid: z.string(),
  address: z.string(),
  amount: z.string(),
  fee: z.string(),
  sentAt: time.nullable().describe("When a source last took it"),
  error: z.string().nullable().describe("Why none did at the latest try"),
});

const previewView = withdrawalView.omit({ sentAt: true, error: true }).extend({
  isMade: z.boolean().describe("The idempotency key has made this one, so it would pay no more"),
});

const allowanceView = z.object({ email: z.string(), network: networkName, remaining: z.string() });

const walletView = z.object({
  network: networkName,
  address: z.string(),
  balance: z.string().describe("In sats. A deposit counts once it is confirmed"),
  reserved: z.string().describe("Held by a rescue or a withdrawal that is under way"),
  coins: z.int().describe("Each rescue that is under way needs one of its own"),
  incoming: z.string().describe("Seen in a mempool, and not in `balance` yet"),
  missing: z.string().describe("What it lacks to cover every budget at once"),
  missingCoins: z.int().describe("How many more coins that has to come in"),
  withdrawal: withdrawalView.nullable().describe("The one that has yet to confirm"),
  allowances: z.array(allowanceView),
});

export type FeeWalletView = z.infer<typeof walletView>;
export type WithdrawalPreview = z.infer<typeof previewView>;
export type WithdrawalView = z.infer<typeof withdrawalView>;

const orderFields = {
  network: networkName,
  address: text(200),
  amount: sats.optional().describe("By default, all that no rescue holds"),
  feeRate: z
    .number(expecting("a number of sat/vB"))
    .min(0.1, "must be at least 0.1")
    .max(1000, "must be at most 1000")
    .optional(),
  replace: z.boolean(expecting("true or false")).optional().describe("Takes a pending one's place"),
  keepAmount: truth
    .optional()
    .describe("With `replace` and no `amount`: pay what the pending one pays"),
};

export interface FeeWalletParts extends AccountParts {
  networks: NetworkName[];
  missingFeeCoins(db: Db, network: NetworkName): Promise<bigint[]>;
}

function viewWithdrawal({ txid, address, sats, fee, sent_at, error }: Withdrawal): WithdrawalView {
  return { txid, address, amount: String(sats), fee: String(fee), sentAt: sent_at, error };
}

function withdrawalById(db: Db, id: number): Promise<Withdrawal> {
  const query = db.selectFrom("fee_withdrawals").selectAll().where("id", "=", id);
  return query.executeTakeFirstOrThrow();
}

export function addFeeWalletRoutes(api: Server, parts: FeeWalletParts): void {
  const { store, secret, clock, audit, networks } = parts;

  /** A retry is the same order whichever preview it has seen, so `txid` is no part of it. */
  function onceOf(request: FastifyRequest & { body: object }): Once {
    const { headers, params } = request;
    const body = { ...request.body, txid: undefined };
    const identity = { headers, params, body, routeOptions: { url: WITHDRAWALS } };
    return new Once(secret, callerOf(request).workspaceId, identity);
  }

  async function viewWallet(network: NetworkName): Promise<FeeWalletView> {
    const coins = await coinsOf(store.db, network);
    const latest = await latestWithdrawal(store.db, network, coins);
    const allowances = await store.db
      .selectFrom("fee_allowances")
      .innerJoin("accounts", "accounts.id", "account_id")
      .select(["email", "network", "remaining"])
      .where("network", "=", network)
      .where("remaining", ">", 0)
      .orderBy("email")
      .execute();
    // On a full disk, the rest still has to be shown.
    await Promise.allSettled([noteLook(store, network, clock.now())]);
    const missing = await parts.missingFeeCoins(store.db, network);
    return {
      network,
      incoming: String(sum((await incomingOf(store.db, network)).map(({ sats }) => BigInt(sats)))),
      missing: String(sum(missing)),
      missingCoins: missing.length,
      address: await new FeeKey(secret, network).address(),
      balance: String(totalOf(coins)),
      reserved: String(totalOf(coins.filter(({ holder }) => holder))),
      coins: coins.length,
      withdrawal: latest?.pending ? viewWithdrawal(latest) : null,
      allowances: allowances.map((row) => ({ ...row, remaining: String(row.remaining) })),
    };
  }

  api.get(
    "/api/fee-wallet",
    allow(
      { role: "owner", scope: "fees:read" },
      {
        tags,
        summary: "Each network's address and balance",
        response: { 200: z.object({ wallets: z.array(walletView) }) },
      },
    ),
    async () => ({ wallets: await Promise.all(networks.map(viewWallet)) }),
  );

  api.post(
    `${WITHDRAWALS}/preview`,
    allow(WRITE, {
      tags,
      summary: "What a withdrawal would pay. Nothing is stored or sent",
      headers: idempotencyHeaders,
      body: bodyOf(orderFields),
      response: { 200: previewView },
    }),
    async (request) => {
      const { network, ...order } = request.body;
      requireNetwork(networks, network);
      const earlier = await onceOf(request).earlier(store.db);
      const isMade = earlier !== undefined;
      const { txid, address, sats, fee } = isMade
        ? await withdrawalById(store.db, earlier)
        : (await draftWithdrawal(store.db, new FeeKey(secret, network), order)).draft;
      return { txid, address, amount: String(sats), fee: String(fee), isMade };
    },
  );

  api.post(
    WITHDRAWALS,
    allow(WRITE, {
      tags,
      summary: "Withdraw. It is sent, and sent again, until it confirms",
      headers: idempotencyHeaders,
      body: bodyOf({
        ...orderFields,
        txid: text(64)
          .optional()
          .describe("A preview's. If the withdrawal would now differ, it is refused"),
      }),
      response: { 201: withdrawalView },
    }),
    async (request, reply) => {
      const { network, ...order } = request.body;
      requireNetwork(networks, network);
      const make = async (tx: Tx): Promise<number> => {
        const made = await withdraw(tx, new FeeKey(secret, network), order, clock.now());
        const { txid, address, amount } = viewWithdrawal(made);
        if ((order.txid ?? txid) !== txid)
          throw new Refusal(
            409,
            "The fee wallet or the estimate has changed since the preview. Nothing was sent.",
          );
        await audit.record(tx, callerOf(request), "fee_wallet.withdrawn", {
          network,
          txid,
          address,
          amount,
        });
        return made.id;
      };
      const withdrawal = await store.write(async (tx) =>
        withdrawalById(tx.db, await onceOf(request).make(tx, () => make(tx))),
      );
      return reply.code(201).send(viewWithdrawal(withdrawal));
    },
  );

  api.put(
    "/api/fee-wallet/allowances",
    allow(WRITE, {
      tags,
      summary: "Set what another account's rescues may spend from now on",
      body: bodyOf({ email: emailAddress, network: networkName, remaining: sats }),
      response: { 200: allowanceView },
    }),
    (request) =>
      store.write(async (tx) => {
        const { email, network } = request.body;
        requireNetwork(networks, network);
        await takeLock(tx, "events");
        const account = await findAccount(tx.db, email);
        if (!account) throw new Refusal(404, "email: there is no such account");
        if (account.is_owner) throw new Refusal(400, "email: the owner needs no allowance");
        const remaining = Number(request.body.remaining);
        await tx.db
          .insertInto("fee_allowances")
          .values({ account_id: account.id, network, remaining })
          .onConflict((conflict) =>
            conflict.columns(["account_id", "network"]).doUpdateSet({ remaining }),
          )
          .execute();
        const view = { email, network, remaining: String(remaining) };
        await audit.record(tx, callerOf(request), "fee_wallet.allowed", view);
        tx.announce("rescues");
        return view;
      }),
  );
}
