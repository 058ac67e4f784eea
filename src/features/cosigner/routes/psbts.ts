// PSBTs for a client that signs first, and makes a spend of the result afterwards.
import { z } from "zod";
import { callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, expecting, idParams, oneOf } from "../../../core/http/fields.ts";
import type { Server } from "../../../core/http/server.ts";
import { withoutOrigin } from "../../../lib/bitcoin/xpubs.ts";
import { unsignedIn } from "../bitcoin/signatures.ts";
import { partsOf, transferView } from "../bitcoin/transfers.ts";
import { spendBodyOf, WalletCoins } from "../bitcoin/wallet-coins.ts";
import { draftOf, oneAtATime, requireUnfrozen } from "../drafting.ts";
import type { Effects } from "../effects.ts";
import { type GuardedWallet, guardedById, requireOwned } from "../guarded-wallets.ts";
import {
  consolidationBody,
  cpfpBody,
  LARGEST_PSBT,
  paymentBody,
  type SpendOrder,
} from "../orders.ts";
import { type CosignerParts, READ, SPEND } from "../parts.ts";
import { effectsOf, findSpend } from "../spends.ts";
import { bitcoinSignerOf, bitcoinWalletOf } from "./bitcoin-wallet.ts";
import { effectsView, spendView, viewEffects, viewSpend } from "./views.ts";

const tags = ["Spends"];

const querystring = z.object({
  paths: oneOf(["master", "xpub"])
    .default("master")
    .describe(
      "Where derivation paths start. BitGo's SDK holds the xpub's own key, so it needs `xpub`",
    ),
});

const orderBody = bodyOf({
  payment: paymentBody.optional(),
  consolidation: consolidationBody.optional(),
  cpfp: cpfpBody.optional(),
}).refine(
  (given) => Object.keys(given).length === 1,
  "must have exactly one of payment, consolidation and cpfp",
);

function orderIn({ payment, consolidation, cpfp }: z.infer<typeof orderBody>): SpendOrder {
  if (payment) return { kind: "payment", ...payment };
  return cpfp ? { kind: "child", ...cpfp } : { kind: "consolidation", ...consolidation };
}

const psbtView = effectsView
  .extend(transferView.pick({ inputs: true, outputs: true }).shape)
  .extend({ digest: z.string(), psbt: z.string() });
export type PsbtView = z.infer<typeof psbtView>;

function withoutOrigins(wallet: GuardedWallet): GuardedWallet {
  const { user, backup, belfry } = wallet.terms.keys;
  const keys = {
    user: withoutOrigin(user),
    backup: withoutOrigin(backup),
    belfry: withoutOrigin(belfry),
  };
  return { ...wallet, terms: { ...wallet.terms, kind: "bitcoin", keys } };
}

export function addPsbtRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret } = parts;

  async function show(
    wallet: GuardedWallet,
    draft: { digest: string; body: string; effects: Effects },
    { paths }: z.infer<typeof querystring>,
  ): Promise<PsbtView> {
    const { digest, effects } = draft;
    const signer = bitcoinSignerOf(parts, wallet.network);
    const spelt = paths === "xpub" ? withoutOrigins(wallet) : wallet;
    return {
      ...viewEffects(effects),
      ...(await partsOf(new WalletCoins(parts, wallet), digest, spendBodyOf(draft).unsigned)),
      digest,
      psbt: (await signer.signingRequest(spelt, draft)).psbt as string,
    };
  }

  api.post(
    "/api/guarded-wallets/:id/psbt",
    allow(SPEND, {
      tags,
      summary: "Build a PSBT, and set nothing aside. To spend it, give it as a payment's `psbt`",
      params: idParams,
      querystring,
      body: orderBody,
      response: { 200: psbtView },
    }),
    async (request) => {
      const { wallet, signer } = await bitcoinWalletOf(parts, request);
      await requireUnfrozen(store.db, wallet);
      const draft = await oneAtATime(parts, wallet, async () => {
        const built = await draftOf(parts, wallet, orderIn(request.body));
        signer.offers.add(built.claims);
        return built;
      });
      return show(wallet, draft, request.query);
    },
  );

  api.post(
    "/api/guarded-wallets/:id/psbt/match",
    {
      bodyLimit: LARGEST_PSBT,
      ...allow(SPEND, {
        tags,
        summary: "Find the newest spend that is the same transaction as a PSBT",
        params: idParams,
        body: bodyOf({ psbt: z.string(expecting("a string")) }),
        response: { 200: z.object({ digest: z.string(), spend: spendView.nullable() }) },
      }),
    },
    async (request) => {
      const { wallet } = await bitcoinWalletOf(parts, request);
      const { txid: digest } = await unsignedIn(request.body.psbt, wallet);
      const spend = await store.db
        .selectFrom("spends")
        .selectAll()
        .where((eb) => eb.and({ guarded_id: wallet.id, digest }))
        .orderBy("id", "desc")
        .executeTakeFirst();
      return { digest, spend: spend ? await viewSpend(store.db, spend) : null };
    },
  );

  api.get(
    "/api/spends/:id/psbt",
    allow(READ, {
      tags,
      summary: "A Bitcoin spend's PSBT without any signature, whatever its state",
      params: idParams,
      querystring,
      response: { 200: psbtView },
    }),
    async (request) => {
      const found = await findSpend(store.db, request.params.id);
      const spend = requireOwned(callerOf(request), "spend", found);
      const wallet = await guardedById({ db: store.db, secret }, spend.guarded_id);
      return show(wallet, { ...spend, effects: effectsOf(spend) }, request.query);
    },
  );
}
