// A Safe's tokens and balances, as of the last scanned block.

import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { at } from "../../../core/chain/evm-sending.ts";
import { expectAnswer } from "../../../core/chain/sources/evm-rpc.ts";
import { tipOf } from "../../../core/chain/tracker/status.ts";
import { parseColumn } from "../../../core/store/columns.ts";
import type { Db } from "../../../core/store/store.ts";
import { larger, sum } from "../../../lib/amounts.ts";
import { groupBy, inBatches } from "../../../lib/batches.ts";
import { Unanswered } from "../../../lib/errors.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { quantity } from "../../../lib/evm/blocks.ts";
import {
  balanceCall,
  type EvmFacts,
  factsOf,
  knownToken,
  learnAllTokens,
  tokenListOf,
  walletTransactions,
  watchedWallets,
  wordOf,
} from "../../wallets/index.ts";
import type { Balance } from "../chain-signer.ts";
import { type Asset, tokenOf } from "../effects.ts";
import type { GuardedWallet } from "../guarded-wallets.ts";
import type { CosignerParts } from "../parts.ts";
import { rulesOf } from "../policy.ts";
import { frozenDeposits } from "../screening.ts";
import { effectsOf, openSpendsOf, type Spend } from "../spends.ts";
import { codeHashAt, nonceOf } from "./inspection.ts";
import { etherAsset, type SafeTx, safeTxSchema } from "./transaction.ts";

export const messageOf = ({ body }: Pick<Spend, "body">): SafeTx =>
  parseColumn(safeTxSchema, body, "spends.body");

export async function tokensOn(evmClient: EvmClient, tokens: string[]): Promise<Asset[]> {
  const unique = [...new Set(tokens)];
  await learnAllTokens(evmClient, unique);
  return unique.map((token) => {
    const { symbol = null, decimals = null } = knownToken(evmClient, token) ?? {};
    return { id: `${evmClient.name}:${token}`, symbol, decimals };
  });
}

/** By address. */
async function tokensInRules(
  { store: { db }, secret }: CosignerParts,
  network: string,
  workspaceId: number,
): Promise<Map<string, Asset>> {
  const assets = (await rulesOf(db, secret, workspaceId)).flatMap((rule) =>
    "asset" in rule && rule.asset.id.startsWith(`${network}:`) ? rule.asset : [],
  );
  return new Map(assets.map((asset) => [tokenOf(asset) as string, asset]));
}

/** ETH, the tokens named by rules or in `more`, and those of the workspace's Safes. */
export async function allAssetsOf(
  parts: CosignerParts,
  evmClient: EvmClient,
  workspaceId: number,
  more: string[],
): Promise<Asset[]> {
  const [{ db }, network] = [parts.store, evmClient.name];
  const inRules = await tokensInRules(parts, network, workspaceId);
  const wallets = db
    .selectFrom("guarded_wallets")
    .select("wallet_id")
    .where((eb) => eb.and({ workspace_id: workspaceId, network }));
  const safes = await watchedWallets(db).selectAll().where("id", "in", wallets).execute();
  const { chosen, wellKnown, used, seen } = await tokenListOf(db, evmClient, safes);
  const tokens = await tokensOn(evmClient, [
    ...wellKnown,
    ...inRules.keys(),
    ...more,
    ...chosen,
    ...used,
    ...seen,
  ]);
  return [etherAsset(network), ...tokens.filter(({ decimals }) => decimals !== null)];
}

/**
 * Like `allAssetsOf`, but during an outage it gives ETH and the rules' tokens, so that a limit can
 * still be tightened. It throws only if `more` names another token.
 */
export async function assetsOf(
  parts: CosignerParts,
  evmClient: EvmClient,
  workspaceId: number,
  more: string[],
): Promise<Asset[]> {
  try {
    return await allAssetsOf(parts, evmClient, workspaceId, more);
  } catch (error) {
    if (!(error instanceof Unanswered)) throw error;
    const known = await tokensInRules(parts, evmClient.name, workspaceId);
    if (more.some((token) => !known.has(token))) throw error;
    return [etherAsset(evmClient.name), ...known.values()];
  }
}

export interface IncomingTransfer {
  assetId: string;
  from: Hex;
  value: bigint;
}

/** What these transactions paid the Safe. With `mined`, only confirmed transactions count. */
export async function incomingTransfers(
  db: Db,
  { wallet_id, network, handle }: GuardedWallet,
  hashes: string[],
  mined: boolean,
): Promise<IncomingTransfer[]> {
  const rows = await inBatches(hashes, (batch) =>
    walletTransactions(db).where("hash", "in", batch).where("wallet_id", "=", wallet_id).execute(),
  );
  return rows
    .filter((row) => row.network === network && (!mined || row.state === "confirmed"))
    .flatMap((row) => {
      const { from, to, value, succeeded, transfers, safe } = factsOf(row) as EvmFacts;
      // A Safe logs the ETH that it receives, but cannot do so before it is deployed.
      const direct = succeeded && to === handle ? [{ from, value }] : [];
      const ether = (safe?.received.length ? safe.received : direct).map((one) => ({
        ...one,
        assetId: network,
      }));
      const tokens = transfers
        .filter((one) => one.to === handle)
        .map((one) => ({ ...one, assetId: `${network}:${one.token}` }));
      return [...ether, ...tokens];
    })
    .filter(({ from, value }) => value !== "0" && from !== handle)
    .map(({ assetId, from, value }) => ({ assetId, from, value: BigInt(value) }));
}

/** `pending` is what the open spends with a nonce below `until` would send. */
export async function balancesOf(
  parts: CosignerParts,
  evmClient: EvmClient,
  wallet: GuardedWallet,
  assets: Asset[],
  until = Number.POSITIVE_INFINITY,
): Promise<Balance[]> {
  const { db } = parts.store;
  const safe = wallet.handle as Hex;
  // Read the spends before the tip, and the frozen deposits last. Whatever confirms in between is
  // then counted twice or frozen, but never missed.
  const open = await openSpendsOf(db, wallet.id);
  const tip = await tipOf(db, evmClient.name);
  const next = (await codeHashAt(evmClient, safe, tip)) ? await nonceOf(evmClient, safe, tip) : 0;
  const totals = await evmClient.ask(async ({ rpc }) => {
    const calls = assets
      .slice(1)
      .map((asset) => balanceCall(tokenOf(asset) as string, safe, at(tip)));
    const [ether, ...tokens] = await rpc.attemptAll(
      [["eth_getBalance", safe, at(tip)], ...calls],
      "spare",
    );
    return [expectAnswer(quantity, "eth_getBalance", ether), ...tokens.map(wordOf)];
  });
  const held = await incomingTransfers(
    db,
    wallet,
    [...(await frozenDeposits(db, parts.cosigner, wallet))],
    true,
  );
  const due = [...groupBy(open, (spend) => messageOf(spend).nonce)].filter(
    ([nonce]) => nonce >= next && nonce < until,
  );

  return assets.flatMap((asset, n) => {
    const sentBy = (spend: Spend): bigint =>
      sum(
        effectsOf(spend)
          .payments.filter((one) => one.asset.id === asset.id && !one.allowance)
          .map(({ amount }) => BigInt(amount)),
      );
    const pending = sum(due.map(([, versions]) => versions.map(sentBy).reduce(larger)));
    const frozen = sum(
      held.filter(({ assetId }) => assetId === asset.id).map(({ value }) => value),
    );
    const total = totals[n];
    return total === undefined ? [] : { asset, total, pending, frozen };
  });
}
