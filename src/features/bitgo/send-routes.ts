import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { numeral, text } from "../../core/http/fields.ts";
import type { Server } from "../../core/http/server.ts";
import { inTurn, type PsbtView, type SpendView } from "../cosigner/index.ts";
import { coinFields, coinLimitsOf, feeFields, feeRateOf, MAX_INPUTS } from "./coin-fields.ts";
import { invalid, notServed } from "./errors.ts";
import { PSBT_BODY, walletParams } from "./fields.ts";
import { ownKeysOf } from "./keys.ts";
import { type BitgoParts, SPEND } from "./parts.ts";
import { viewPendingApproval } from "./pending-approvals.ts";
import {
  type BuildOrder,
  build,
  buildBody,
  draft,
  psbtOfSpend,
  recipientsOf,
  refuseUnhonoured,
  totalOfParts,
  viewPrebuild,
} from "./prebuilds.ts";
import { duplicateSequenceId, isFruitless, lastSpendOfSequence, send } from "./sending.ts";
import {
  commentField,
  setComment,
  stateOfTransfer,
  transferOfSpend,
  viewTransfer,
} from "./transfers.ts";
import { reserve } from "./unspent-routes.ts";
import { type Wallet, walletOf } from "./wallet-lookup.ts";
import { balancesOf } from "./wallets.ts";

const tags = ["BitGo: sending"];
const WALLET = "/api/v2/:coin/wallet/:walletId";

const regroupBody = z.looseObject({
  ...coinFields.shape,
  ...feeFields.shape,
  maxFeePercentage: z.number("must be a number").positive("must be more than 0").optional(),
  numUnspentsToMake: numeral(1).optional(),
  limit: numeral(1).optional(),
  maxNumInputsToUse: numeral(1).optional(),
  unspents: z.array(z.string(), "must be an array of txid:vout").optional(),
  targetAddress: z.string().optional(),
  bulk: z.boolean().optional(),
});

/** What BitGo does where the request does not say. */
const REGROUPINGS = {
  consolidateUnspents: {
    summary: "merges coins",
    inputs: MAX_INPUTS,
    outputs: 1,
    largestFirst: false,
  },
  fanoutUnspents: { summary: "splits coins", inputs: 20, outputs: 200, largestFirst: true },
};

const sendBody = z.looseObject({
  txHex: z.string("must be a string").optional(),
  halfSigned: z.object({ txHex: z.string("must be a string") }).optional(),
  sequenceId: text(250).optional(),
  comment: commentField.optional(),
});

/** A retry gets the transaction that its sequence id stands for, as long as it asks for the same. */
async function buildAgain(
  wallet: Wallet,
  order: BuildOrder,
  earlier: SpendView,
): Promise<PsbtView> {
  const [built, wanted] = [
    await psbtOfSpend(wallet, earlier.id),
    await recipientsOf(wallet, order),
  ];
  const isPaid = wanted.every(({ address, amount }) =>
    built.outputs.some((one) => one.address === address && ["all", one.valueSats].includes(amount)),
  );
  const most = wanted.length + (order.changeAddress ? 1 : 0);
  const isSame = order.rbfTxIds
    ? earlier.kind === "speed_up"
    : isPaid && built.payments.length <= most;
  if (isSame) return built;
  throw duplicateSequenceId();
}

export function addSendRoutes(api: Server, parts: BitgoParts): void {
  const { store } = parts;

  api.post(
    `${WALLET}/tx/build`,
    allow(SPEND, {
      tags,
      summary: "Build a payment, a replacement or a CPFP child, as a PSBT",
      params: walletParams,
      body: buildBody,
    }),
    async (request) => {
      const [wallet, order] = [await walletOf(parts, request), request.body];
      refuseUnhonoured(order);
      if (order.type !== undefined && order.type !== "transfer" && order.type !== "send")
        throw notServed("type: Belfry builds only plain payments.");
      const earlier = await lastSpendOfSequence(store, wallet, order.sequenceId);
      if (earlier && !isFruitless(earlier))
        return viewPrebuild(wallet, await buildAgain(wallet, order, earlier));
      const built = await inTurn(parts, wallet.own, wallet.guarded.id, () => build(wallet, order));
      if (order.reservation && !order.rbfTxIds) {
        const outpoints = built.inputs.map(({ outpoint }) => outpoint);
        await reserve(wallet, { outpoints, expiresAt: order.reservation.expireTime });
      }
      return viewPrebuild(wallet, built);
    },
  );

  for (const [path, usual] of Object.entries(REGROUPINGS)) {
    api.post(
      `${WALLET}/${path}`,
      allow(SPEND, {
        tags,
        summary: `Build a transaction that ${usual.summary}`,
        params: walletParams,
        body: regroupBody,
      }),
      async (request) => {
        const [wallet, { body }] = [await walletOf(parts, request), request];
        const { targetAddress, maxFeePercentage } = body;
        refuseUnhonoured(body);
        const consolidation = {
          feeRate: await feeRateOf(wallet, body),
          coins: { ...coinLimitsOf(body), outpoints: body.unspents },
          limit: Math.min(body.limit ?? body.maxNumInputsToUse ?? usual.inputs, MAX_INPUTS),
          outputs: body.numUnspentsToMake ?? usual.outputs,
          largestFirst: usual.largestFirst,
          address: targetAddress && (await wallet.coin.fromClient(targetAddress, "targetAddress")),
        };
        const built = await draft(wallet, { consolidation });
        const share = (100 * Number(built.fee?.amount)) / Number(totalOfParts(built.inputs));
        if (maxFeePercentage !== undefined && share > maxFeePercentage)
          throw invalid(`maxFeePercentage: the fee would be ${share.toFixed(2)}% of the coins`);
        const prebuild = await viewPrebuild(wallet, built);
        return body.bulk ? [prebuild] : prebuild;
      },
    );
  }

  api.post(
    `${WALLET}/sweepWallet`,
    allow(SPEND, {
      tags,
      summary: "Build a transaction that pays everything to one address",
      params: walletParams,
      body: z.looseObject({
        ...feeFields.shape,
        address: text(250),
        allowPartialSweep: z.boolean().optional(),
      }),
    }),
    async (request) => {
      const [wallet, { body }] = [await walletOf(parts, request), request];
      refuseUnhonoured(body);
      const payment = {
        recipients: [{ address: await wallet.coin.fromClient(body.address), amount: "all" }],
        feeRate: await feeRateOf(wallet, body),
        coins: { largest: body.allowPartialSweep ? MAX_INPUTS : undefined },
      };
      const built = await draft(wallet, { payment });
      const { balance, spendableBalance } = balancesOf([wallet]);
      if (balance !== spendableBalance && !body.allowPartialSweep)
        throw invalid(
          "Some coins are unconfirmed, set aside or frozen. Give allowPartialSweep to leave them.",
        );
      // Before it signs a sweep, the SDK reads the PSBT with the keys in this reply.
      const pubs = ownKeysOf(wallet.guarded).map(({ pub }) => pub);
      return { ...(await viewPrebuild(wallet, built)), pubs };
    },
  );

  api.post(
    `${WALLET}/tx/send`,
    {
      ...PSBT_BODY,
      ...allow(SPEND, {
        tags,
        summary:
          "Hand in a half-signed transaction. Belfry co-signs (200), waits (202) or denies it",
        params: walletParams,
        body: sendBody,
      }),
    },
    async (request, reply) => {
      const [wallet, { body }] = [await walletOf(parts, request), request];
      const psbt = body.txHex ?? body.halfSigned?.txHex;
      refuseUnhonoured(body);
      if (!psbt) throw invalid("body: must have txHex or halfSigned");
      const spend = await send(store, wallet, { psbt, sequenceId: body.sequenceId });
      let own = await transferOfSpend(wallet, spend);
      if (stateOfTransfer(own) === "removed") {
        throw invalid(
          "sequenceId: its transaction was cancelled or replaced. See what confirms in its place, before you pay with a new id",
          "DuplicateSequenceId",
        );
      }
      if (body.comment && own.label === null) own = await setComment(wallet, own, body.comment);
      const transfer = await viewTransfer(parts, callerOf(request), wallet, own);
      if (spend.state !== "waiting" || spend.approvalId === null)
        return { transfer, txid: own.txid, status: "signed" };
      return reply.code(202).send({
        error: `triggered policy: ${spend.reasons.map(({ why }) => why).join(" ")}`,
        status: "pendingApproval",
        pendingApproval: await viewPendingApproval(parts, wallet.own, spend.approvalId),
        transfer,
      });
    },
  );
}
