import { keccak256 } from "viem";
import { signTransaction } from "viem/accounts";
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { gasFor, marketOf, receiptOf, sendRaw } from "../../../core/chain/evm-sending.ts";
import type { RpcCall } from "../../../core/chain/sources/node-rpc.ts";
import { MINUTE, type Millis, SECOND, sleep, systemClock } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { count, quantity } from "../../../lib/evm/blocks.ts";
import { balanceCall, wordOf } from "../../wallets/index.ts";
import { type Amount, type Asset, tokenOf } from "../effects.ts";
import { tokensOn } from "../safe/balances.ts";
import { codeHashAt, nonceOf, ownersOf } from "../safe/inspection.ts";
import {
  etherAsset,
  executionOf,
  hashOf,
  type Safe,
  signHash,
  transferOf,
} from "../safe/transaction.ts";

const MINING_TIMEOUT: Millis = 10 * MINUTE;

interface Account {
  secret: Hex;
  address: Hex;
}

/** Checks that the signers can spend from the Safe. */
export async function requireOwners(
  evmClient: EvmClient,
  { address, chainId }: Safe,
  signers: Account[],
): Promise<void> {
  if ((await evmClient.chainId()) !== chainId)
    throw new SetupError(
      `The source is on chain ${await evmClient.chainId()}, and the Safe on ${chainId}.`,
    );
  if (!(await codeHashAt(evmClient, address)))
    throw new SetupError(
      `There is no Safe at ${address}. It was never deployed, or the source is behind.`,
    );
  const { owners, threshold } = await ownersOf(evmClient, address);
  const nonOwner = signers.find((signer) => !owners.includes(signer.address));
  if (nonOwner) throw new SetupError(`The key of ${nonOwner.address} is not an owner of the Safe.`);
  if (new Set(signers.map((signer) => signer.address)).size < threshold)
    throw new SetupError(`The Safe needs ${threshold} different owners' keys.`);
}

export interface Holdings {
  /** The nonzero balances, with ETH first, so that no token can hold it up. */
  amounts: Amount[];
  /** The assets whose balance the source would not tell. */
  unread: Asset[];
}

export async function holdingsOf(
  evmClient: EvmClient,
  { address }: Safe,
  tokens: string[],
): Promise<Holdings> {
  const assets = [etherAsset(evmClient.name), ...(await tokensOn(evmClient, tokens))];
  const calls = assets.map((asset): RpcCall => {
    const token = tokenOf(asset);
    return token ? balanceCall(token, address, "latest") : ["eth_getBalance", address, "latest"];
  });
  const [ether, ...others] = await evmClient.ask(({ rpc }) => rpc.attemptAll(calls, "spare"));
  const balances = [quantity.safeParse(ether).data, ...others.map(wordOf)];
  return {
    amounts: assets.flatMap((asset, n) => (balances[n] ? { asset, amount: `${balances[n]}` } : [])),
    unread: assets.filter((_, n) => balances[n] === undefined),
  };
}

interface SweepOptions {
  safe: Safe;
  signers: Account[];
  /** Pays the gas. */
  payer: Account;
  to: Hex;
  /** A stranger's token can be written to burn the payer's gas. */
  maxGas: bigint | undefined;
  /** Called with the transaction's hash before waiting for it to be mined. */
  sent(hash: Hex): void;
}

/**
 * Sends one asset and waits until it is mined, because the next transfer needs the next nonce.
 * Returns why this asset cannot be moved, and throws on trouble that would stop the others too.
 */
export async function sweepAsset(
  evmClient: EvmClient,
  { asset, amount }: Amount,
  { safe, signers, payer, to, maxGas, sent }: SweepOptions,
): Promise<string | undefined> {
  const message = {
    ...transferOf(to, BigInt(amount), tokenOf(asset) as Hex | undefined),
    nonce: await nonceOf(evmClient, safe.address),
  };
  const signed = signers.map(async ({ address, secret }) => ({
    signer: address,
    signature: await signHash(hashOf(safe, message), secret),
  }));
  const call = {
    to: safe.address,
    value: 0n,
    data: executionOf(message, await Promise.all(signed)),
  };
  const gas = await gasFor(evmClient, payer.address, call);
  if (typeof gas === "string") return `moving it would fail: ${gas}`;
  if (maxGas !== undefined && gas > maxGas)
    return `moving it takes ${gas} gas, which no ordinary token does. To pay that, name it with --token`;
  const { baseFee, tip } = await marketOf(evmClient);
  const nonce = await evmClient.call(count, "eth_getTransactionCount", payer.address, "pending");
  const price = { maxFeePerGas: 2n * baseFee + tip, maxPriorityFeePerGas: tip };
  const raw = await signTransaction({
    privateKey: payer.secret,
    transaction: { type: "eip1559", chainId: safe.chainId, nonce, gas, ...call, ...price },
  });
  const refusal = await sendRaw(evmClient, raw);
  if (refusal)
    throw new SetupError(
      `It was not sent: ${refusal}. The gas is paid by ${payer.address}: give that some ETH, or use --gas-key.`,
    );
  const hash = keccak256(raw);
  sent(hash);
  for (
    const until = systemClock.now() + MINING_TIMEOUT;
    systemClock.now() < until;
    await sleep(systemClock, SECOND)
  ) {
    // A node may serve the receipt before the new nonce, so wait for both. A failed poll is
    // retried.
    const [receipt, next] = await Promise.all([
      receiptOf(evmClient, hash),
      nonceOf(evmClient, safe.address),
    ]).catch(() => []);
    if (receipt?.status === 0n) return `the transaction ${hash} reverted`;
    if (receipt && (next ?? 0) > message.nonce) return undefined;
  }
  throw new SetupError(`The transaction ${hash} has not been mined. Run this again once it has.`);
}
