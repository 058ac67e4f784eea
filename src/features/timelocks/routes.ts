import { z } from "zod";
import { tipHeightOf } from "../../core/chain/tracker/status.ts";
import { allow } from "../../core/http/access.ts";
import { numeral, time } from "../../core/http/fields.ts";
import { pageFields, pageQuery } from "../../core/http/paging.ts";
import type { Server } from "../../core/http/server.ts";
import { groupBy } from "../../lib/batches.ts";
import { STAGES } from "../../lib/bitcoin/openings.ts";
import { nameOfLocks, type SpendingPath } from "../../lib/bitcoin/spending-paths.ts";
import type { Millis } from "../../lib/clock.ts";
import { addressParams, type WalletParts, walletOf, workspaceField } from "../wallets/index.ts";
import { type CoinPath, coinPathsOf, isRecovery } from "./coins.ts";
import type { LockedWallets } from "./locked-wallets.ts";
import { conditionOf, groupsOf, remedyFor, sentenceOf } from "./texts.ts";

const pathView = z.object({
  number: z.int().describe("0 is the primary path. Recovery paths count from 1"),
  kind: z.enum(["primary", "recovery"]),
  timelock: z.string().nullable().describe("As in the descriptor, such as `older(52560)`"),
  condition: z.string().describe("The same in words"),
  signatures: z.int().describe("The fewest that it takes"),
  keys: z.array(z.string()).describe("Master fingerprints, or places in the descriptor"),
});

const openingView = z.object({
  path: z.int().describe("Its `number`"),
  stage: z.enum(STAGES),
  opensAtHeight: z.int().nullable().describe("The first block that may hold its spend"),
  blocksLeft: z.int().nullable().describe("Until mempools take its spend"),
  opensAtMedianTime: time.nullable().describe("For a lock in time. It trails the clock by an hour"),
  expectedAt: time.nullable().describe("Null once it is open, and until a relative lock starts"),
  isEstimate: z.boolean().describe("A median time is not known yet, so it may be hours off"),
});

const lockedCoinView = z.object({
  outpoint: z.string(),
  valueSats: z.string(),
  beingSpent: z.boolean(),
  openings: z.array(openingView).describe("One for each path that has a timelock"),
});

const timelocksView = z.object({
  height: z.int().describe("The last block that has been scanned"),
  paths: z.array(pathView).describe("Empty for a wallet without timelocks"),
  problem: z.string().nullable().describe("Why its timelocks cannot be read"),
  warning: z
    .object({ stage: z.enum(STAGES), text: z.string() })
    .nullable()
    .describe("The gravest that holds for any coin"),
  ...pageFields,
  coins: z.array(lockedCoinView),
});

export type TimelocksView = z.infer<typeof timelocksView>;
export type LockedCoinView = z.infer<typeof lockedCoinView>;
export type OpeningView = z.infer<typeof openingView>;

function viewPath(path: SpendingPath): z.infer<typeof pathView> {
  const { number, signatures, keys } = path;
  const kind = number === 0 ? "primary" : "recovery";
  const timelock = nameOfLocks(path) || null;
  return { number, kind, timelock, condition: conditionOf(path), signatures, keys };
}

function viewOpening(one: CoinPath, now: Millis): OpeningView {
  return {
    path: one.path.number,
    stage: one.stage,
    opensAtHeight: one.height ?? null,
    blocksLeft: one.blocksLeft ?? null,
    opensAtMedianTime: one.medianTime ?? null,
    expectedAt: one.timeLeft ? now + one.timeLeft : null,
    isEstimate: one.isEstimate,
  };
}

function viewWarning(coinPaths: CoinPath[]): TimelocksView["warning"] {
  const [gravest] = groupsOf(coinPaths.filter(isRecovery));
  if (!gravest || gravest.stage === "closed") return null;
  const text = `${sentenceOf(gravest)} ${remedyFor(gravest.soonest.path)}`;
  return { stage: gravest.stage, text };
}

export function addTimelockRoutes(api: Server, parts: WalletParts, wallets: LockedWallets): void {
  const { store, clock } = parts;

  api.get(
    "/api/wallets/:address/timelocks",
    allow(
      { role: "viewer", scope: "wallets:read" },
      {
        tags: ["Wallets"],
        summary: "A wallet's spending paths, and when each opens for each coin, the soonest first",
        params: addressParams,
        querystring: pageQuery(1000, 1000).extend({
          ...workspaceField,
          cursor: numeral(0).default(0).describe("The `nextCursor` of the page before"),
        }),
        response: { 200: timelocksView },
      },
    ),
    async (request) => {
      const { limit, cursor } = request.query;
      const locked = await wallets.read((await walletOf(parts, request)).wallet);
      const [height, now] = [await tipHeightOf(store.db, locked.wallet.network), clock.now()];
      const coinPaths = await coinPathsOf(store.db, locked, { height, now });
      const all = [...groupBy(coinPaths, ({ holding }) => holding)];
      const coins = all.slice(cursor, cursor + limit).map(([holding, own]) => ({
        outpoint: holding.coin,
        valueSats: String(holding.sats),
        beingSpent: holding.leaving,
        openings: own.map((one) => viewOpening(one, now)).sort((a, b) => a.path - b.path),
      }));
      return {
        height,
        paths: locked.paths.map(viewPath),
        problem: locked.problem ?? null,
        warning: viewWarning(coinPaths),
        count: coins.length,
        nextCursor: cursor + limit < all.length ? cursor + limit : null,
        coins,
      };
    },
  );
}
