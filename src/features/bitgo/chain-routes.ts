import { z } from "zod";
import { FEE_TARGET } from "../../core/chain/sources/source.ts";
import { tipOf } from "../../core/chain/tracker/status.ts";
import { allow } from "../../core/http/access.ts";
import { numeral } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { feeRateOf, PER_KB } from "./coin-fields.ts";
import { coinParams } from "./fields.ts";
import { type BitgoParts, READ } from "./parts.ts";

const tags = ["BitGo: chain"];

export function addChainRoutes(api: Server, { store, coins }: BitgoParts): void {
  api.get(
    "/api/v2/:coin/public/block/latest",
    allow(
      { role: "viewer", scope: "any" },
      { tags, summary: "The last block that the tower has scanned", params: coinParams },
    ),
    async (request) => {
      const tip = await tipOf(store.db, coins.named(request.params.coin).network);
      if (!tip) throw new Refusal(503, "The tower has not read a block of this network yet.");
      return { id: tip.hash, height: tip.height };
    },
  );

  api.get(
    "/api/v2/:coin/tx/fee",
    allow(READ, {
      tags,
      summary: "Estimate the fee rate, in sats for 1,000 vbytes",
      params: coinParams,
      querystring: z.object({ numBlocks: numeral(1, 1000).default(FEE_TARGET) }),
    }),
    async (request) => {
      const [coin, { numBlocks }] = [coins.named(request.params.coin), request.query];
      const rate = await feeRateOf({ coin, own: new OwnApi(request) }, { numBlocks });
      const feePerKb = Math.round(rate * PER_KB);
      return { feePerKb, numBlocks, feeByBlockTarget: { [numBlocks]: feePerKb } };
    },
  );
}
