import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { idParams } from "../../../core/http/fields.ts";
import type { Server } from "../../../core/http/server.ts";
import { ownWallet } from "../guarded-wallets.ts";
import { recordKeyProof } from "../key-proof.ts";
import { type CosignerParts, READ, SPEND, signerOf } from "../parts.ts";
import { signatureBody, signatureIn, takingFiles } from "./signature-body.ts";
import { spendView } from "./views.ts";

const PATH = "/api/guarded-wallets/:id/test-signature";
const common = { tags: ["Guarded wallets"], params: idParams };

/** Belfry's own key signs nothing here, so neither the rules nor a freeze apply. */
export function addTestSignatureRoutes(api: Server, parts: CosignerParts): void {
  const reader = { db: parts.store.db, secret: parts.secret };
  const walletOf = (request: FastifyRequest & { params: { id: number } }) =>
    ownWallet(reader, callerOf(request), request.params.id);

  api.get(
    PATH,
    allow(READ, {
      ...common,
      summary: "Get a transaction to try your signer on. It needs no coins, and can move none",
      response: { 200: spendView.pick({ psbt: true, typedData: true }) },
    }),
    async (request) => {
      const wallet = await walletOf(request);
      return signerOf(parts, wallet.network).testRequest(wallet);
    },
  );

  takingFiles(api, (signing) =>
    signing.post(
      PATH,
      allow(SPEND, {
        ...common,
        summary: "Hand in the test, signed by your key",
        body: signatureBody,
        response: { 200: z.object({ isKeyProven: z.literal(true) }) },
      }),
      async (request) => {
        const wallet = await walletOf(request);
        await signerOf(parts, wallet.network).verifyTest(wallet, signatureIn(request.body));
        await recordKeyProof(parts, wallet);
        return { isKeyProven: true } as const;
      },
    ),
  );
}
