import { z } from "zod";
import { larger, sum } from "../../lib/amounts.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import { type BitcoinFacts, bitcoinFacts, bitcoinFeeOf } from "./bitcoin/facts.ts";

// These are stored as JSON. Amounts are strings of base units.

const hex = z.custom<Hex>((value) => typeof value === "string" && value.startsWith("0x"));
const amount = z.string();

const payment = z.object({ from: hex, to: hex, value: amount });

/** `forged` is set where a cold wallet's balance showed that the token only logged it. */
const movement = payment.extend({ token: hex, forged: z.literal(true).optional() });

const poisoning = z.object({
  lookAlike: hex,
  resembles: hex,
  tokenAddress: hex.nullable(),
  value: amount,
});

/** What a mined transaction did, as far as it concerns one wallet. */
const evmFacts = z.object({
  kind: z.literal("evm"),
  txType: z.enum(["eth_transfer", "erc20_transfer", "erc20_approval", "uniswap_swap", "unknown"]),
  decodedData: z.record(z.string(), z.string().optional()).nullable(),
  chainId: z.int(),
  from: hex,
  /** The contract, for a transaction that makes one. */
  to: hex,
  value: amount,
  succeeded: z.boolean(),
  gasUsed: z.number(),
  fee: amount,
  /** ETH that contracts moved to or from the wallet. It is all of that only if `traced` is set. */
  internal: z.array(payment).optional(),
  traced: z.literal(true).optional(),
  /** ETH that an OP Stack deposit gave its sender. */
  minted: amount.optional(),
  /** Tokens to or from the wallet, and whom it has let move them. */
  transfers: z.array(movement),
  approvals: z.array(movement.extend({ wholeCollection: z.literal(true).optional() })),
  /** The contract that the wallet signed its account over to, by EIP-7702. */
  delegate: hex.optional(),
  poisoning: poisoning.optional(),
  safe: z
    .object({
      executed: z.array(hex),
      failed: z.array(hex),
      byModule: z.boolean(),
      changes: z.array(z.string()),
      received: z.array(z.object({ from: hex, value: amount })),
    })
    .optional(),
});

export const factsSchema = z.discriminatedUnion("kind", [evmFacts, bitcoinFacts]);

export type Movement = z.infer<typeof movement>;
export type Poisoning = z.infer<typeof poisoning>;
export type EvmFacts = z.infer<typeof evmFacts>;
export type Facts = EvmFacts | BitcoinFacts;

type Payment = z.infer<typeof payment>;

/** What left a wallet (`from`) or reached it (`to`). What it pays itself does neither. */
function flowOf(payments: Payment[], side: "from" | "to", wallet: string): bigint {
  const own = payments.filter((one) => one[side] === wallet && one.from !== one.to);
  return sum(own.map(({ value }) => BigInt(value)));
}

/** Every transfer of ETH that took effect: the transaction's own, and those of contracts. */
export function etherTransfersOf({
  succeeded,
  from,
  to,
  value,
  internal = [],
}: EvmFacts): Payment[] {
  return succeeded ? [{ from, to, value }, ...internal] : [];
}

export function etherFlow(facts: EvmFacts, side: "from" | "to", wallet: string): bigint {
  return flowOf(etherTransfersOf(facts), side, wallet);
}

/** The flow of one token, or of all. */
export function tokenFlow(
  facts: EvmFacts,
  side: "from" | "to",
  wallet: string,
  token?: string,
): bigint {
  const real = facts.transfers.filter((one) => !one.forged && (token ?? one.token) === one.token);
  return flowOf(real, side, wallet);
}

export function isSignedBy({ from, delegate, safe }: EvmFacts, wallet: string): boolean {
  return (
    from === wallet || delegate !== undefined || Boolean(safe?.executed.length || safe?.byModule)
  );
}

/** Whether it spends from the wallet. On an EVM chain, someone else's transaction can. */
export function spends(facts: Facts, wallet: string): boolean {
  if (facts.kind === "bitcoin") return facts.ownInputs > 0;
  const taken = tokenFlow(facts, "from", wallet) + etherFlow(facts, "from", wallet);
  return isSignedBy(facts, wallet) || taken > 0n;
}

/** The fee, where the wallet alone paid it. */
export function feeOf(facts: Facts, wallet: string): bigint | undefined {
  if (facts.kind === "evm") return facts.from === wallet ? BigInt(facts.fee) : undefined;
  return bitcoinFeeOf(facts);
}

/** What it did to the wallet's balance of the chain's own coin. */
export function changeOf(facts: Facts, wallet: string): bigint {
  if (facts.kind === "bitcoin") return BigInt(facts.received) - BigInt(facts.spent);
  const minted = facts.from === wallet ? BigInt(facts.minted ?? 0) : 0n;
  const net = etherFlow(facts, "to", wallet) - etherFlow(facts, "from", wallet);
  return minted + net - (feeOf(facts, wallet) ?? 0n);
}

/** The amount of the chain's own coin that it pays to or from the wallet, without the fee. */
export function amountOf(facts: Facts, wallet: string): bigint {
  if (facts.kind === "evm")
    return larger(etherFlow(facts, "from", wallet), etherFlow(facts, "to", wallet));
  const net = changeOf(facts, wallet) + (feeOf(facts, wallet) ?? 0n);
  return net < 0n ? -net : net;
}

/** Whether the amount may yet shrink, by change that a source has not shown. */
export function isPartlyKnown(facts: Facts): boolean {
  return facts.kind === "bitcoin" && facts.ownInputs > 0 && !facts.whole;
}
