import { z } from "zod";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import { expectAnswer, numbered } from "../../core/chain/sources/evm-rpc.ts";
import { tipOf } from "../../core/chain/tracker/status.ts";
import { time } from "../../core/http/fields.ts";
import type { Db } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import { quantity } from "../../lib/evm/blocks.ts";
import { type Balance, balanceOf, holdingsOf } from "./bitcoin/coins.ts";
import { type Mined, MOST_POINTS, plotOf } from "./evm/plot.ts";
import { tokenListOf } from "./evm/token-list.ts";
import { balanceCall, knownToken, learnAllTokens, wordOf } from "./evm/tokens.ts";
import { changeOf } from "./facts.ts";
import type { WalletParts } from "./parts.ts";
import { coinOf, isEvm, thresholdsOf, type Wallet } from "./wallet.ts";
import { factsOf } from "./wallet-tx.ts";

export const amountsView = z.object({
  confirmed: z.string(),
  pending: z.string().describe("What the mempool would change. It can be negative"),
  spendable: z
    .string()
    .describe("Mined and mature, or the wallet's own change, and not being spent"),
  total: z.string(),
});

export const balanceView = amountsView.extend({
  network: z.string(),
  tokenAddress: z.string().nullable().describe("Null for the chain's own coin"),
  symbol: z.string().nullable(),
  decimals: z.int().nullable(),
  history: z
    .array(z.object({ at: time, confirmed: z.string() }))
    .describe(
      "For the chain's own coin: the balance after each of the latest transactions. On an EVM chain, the opening balance comes first",
    ),
  added: z.boolean().optional().describe("Set for a token that was added by its address"),
  hasMoreTokens: z
    .boolean()
    .optional()
    .describe("Set on a chain's own coin when not all tokens that the wallet was sent are listed"),
});

export type BalanceView = z.infer<typeof balanceView>;

export function viewAmounts({
  confirmed,
  pending,
  spendable,
  total,
}: Balance): z.infer<typeof amountsView> {
  return {
    confirmed: String(confirmed),
    pending: String(pending),
    spendable: String(spendable),
    total: String(total),
  };
}

const settled = (units: bigint) =>
  viewAmounts({ confirmed: units, pending: 0n, spendable: units, total: units });

function latestMined(db: Db, wallet: Wallet, network: string, since: Millis): Promise<Mined[]> {
  return db
    .selectFrom("wallet_transactions")
    .select(["at", "facts", "network", "state", "height"])
    .where("wallet_id", "=", wallet.id)
    .where("at", ">=", since)
    .orderBy("at", "desc")
    .orderBy("id", "desc")
    .limit(MOST_POINTS)
    .execute()
    .then((rows) =>
      rows
        .filter((row) => row.network === network && row.state === "confirmed")
        .sort((a, b) => (b.height ?? 0) - (a.height ?? 0)),
    );
}

/** Worked backwards from the present, which is known even where the beginning is not. */
function historyOf(wallet: Wallet, newestFirst: Mined[], present: bigint): BalanceView["history"] {
  const points = new Map<Millis, string>();
  let balance = present;
  for (const walletTx of newestFirst) {
    if (!points.has(walletTx.at)) points.set(walletTx.at, String(balance < 0n ? 0n : balance));
    balance -= changeOf(factsOf(walletTx), wallet.handle);
  }
  return [...points].sort(([a], [b]) => a - b).map(([at, confirmed]) => ({ at, confirmed }));
}

/** The node is asked about the last block that we have scanned, so that history and balance agree. */
async function evmBalances(
  parts: WalletParts,
  evmClient: EvmClient,
  wallet: Wallet,
  since: Millis,
): Promise<BalanceView[]> {
  const [{ db }, { name: network }] = [parts.store, evmClient];
  const tip = await tipOf(db, network);
  const block = tip ? numbered(tip.height) : "latest";
  const { chosen, wellKnown, used, seen, isCut } = await tokenListOf(db, evmClient, [wallet]);
  const tokens = [...chosen, ...wellKnown, ...used, ...seen];
  const calls = tokens.map((token) => balanceCall(token, wallet.handle, block));
  const [present, held] = await evmClient.ask(async ({ rpc }) => {
    const [first, ...others] = await rpc.attemptAll(
      [["eth_getBalance", wallet.handle, block], ...calls],
      "spare",
    );
    return [expectAnswer(quantity, "eth_getBalance", first), others.map(wordOf)] as const;
  });
  const listed = tokens.flatMap((tokenAddress, n) => {
    const units = held[n];
    const isIdle = units === 0n && wellKnown.includes(tokenAddress);
    return units === undefined || isIdle ? [] : { tokenAddress, units };
  });
  await learnAllTokens(
    evmClient,
    listed.map(({ tokenAddress }) => tokenAddress),
  );
  const others = listed.map(({ tokenAddress, units }): BalanceView => {
    const { symbol = null, decimals = null } = knownToken(evmClient, tokenAddress) ?? {};
    const added = chosen.includes(tokenAddress) && !(tokenAddress in thresholdsOf(wallet).tokens);
    return {
      network,
      tokenAddress,
      symbol,
      decimals,
      ...settled(units),
      history: [],
      ...(added && { added }),
    };
  });
  const mined = await latestMined(db, wallet, network, 0);
  const points = tip ? await plotOf(parts, evmClient, wallet, { tip, present, mined }) : [];
  // A plan hides older history, so the plot then opens with the balance at that time.
  const opening = points.findLast(({ at }) => at <= since);
  const history = [
    ...(opening ? [{ ...opening, at: since }] : []),
    ...points.filter(({ at }) => at > since),
  ];
  const cut = isCut && { hasMoreTokens: true };
  return [
    { network, tokenAddress: null, ...coinOf(wallet), ...settled(present), history, ...cut },
    ...others,
  ];
}

export async function balancesOf(
  parts: WalletParts,
  wallet: Wallet,
  since: Millis,
): Promise<BalanceView[]> {
  const [{ db }, { evmClients }] = [parts.store, parts];
  if (!isEvm(wallet)) {
    const { network } = wallet;
    const balance = balanceOf(await holdingsOf(db, wallet));
    const history = historyOf(
      wallet,
      await latestMined(db, wallet, network, since),
      balance.confirmed,
    );
    return [{ network, tokenAddress: null, ...coinOf(wallet), ...viewAmounts(balance), history }];
  }
  return (
    await Promise.all(evmClients.map((evmClient) => evmBalances(parts, evmClient, wallet, since)))
  ).flat();
}
