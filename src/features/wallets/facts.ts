import { sum } from "../../lib/amounts.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import type { Classified } from "../../lib/evm/classify.ts";
import type { SafeActivity } from "../../lib/evm/safe-logs.ts";

// These are stored as JSON. Amounts are strings of base units.

export interface Movement {
  token: Hex;
  from: Hex;
  to: Hex;
  value: string;
}

export interface Poisoning {
  lookAlike: Hex;
  resembles: Hex;
  tokenAddress: Hex | null;
  value: string;
}

/** What a mined transaction did, as far as it concerns one wallet. */
export interface EvmFacts extends Classified {
  kind: "evm";
  chainId: number;
  from: Hex;
  /** The contract, for a transaction that makes one. */
  to: Hex;
  value: string;
  succeeded: boolean;
  gasUsed: number;
  fee: string;
  /** Tokens to or from the wallet, and whom it has let move them. */
  transfers: Movement[];
  approvals: (Movement & { wholeCollection?: true })[];
  /** The contract that the wallet signed its account over to, by EIP-7702. */
  delegate?: Hex | undefined;
  poisoning?: Poisoning | undefined;
  safe?: SafeActivity | undefined;
}

export interface BitcoinFacts {
  kind: "bitcoin";
  /** Of the wallet's own coins: those that it makes, and those that it spends. */
  received: string;
  spent: string;
  ownInputs: number;
  coinbase: boolean;
  /** Absent while a source has shown only a part of it. */
  whole?: { inputs: number; paid: string } | undefined;
  /** The address of its largest output to the wallet, and of the largest to anyone else. */
  own?: string | undefined;
  payee?: string | undefined;
}

export type Facts = EvmFacts | BitcoinFacts;

/** Tokens of one kind, or of all, that left a wallet (`from`) or reached it (`to`). */
export function tokenFlow(
  facts: EvmFacts,
  side: "from" | "to",
  wallet: string,
  token?: string,
): bigint {
  const own = facts.transfers.filter(
    (one) => one[side] === wallet && (token ?? one.token) === one.token,
  );
  return sum(own.map(({ value }) => BigInt(value)));
}

export function isSignedBy({ from, delegate, safe }: EvmFacts, wallet: string): boolean {
  return (
    from === wallet || delegate !== undefined || Boolean(safe?.executed.length || safe?.byModule)
  );
}

/** Whether it spends from the wallet. On an EVM chain, someone else's transaction can. */
export function spends(facts: Facts, wallet: string): boolean {
  if (facts.kind === "bitcoin") return facts.ownInputs > 0;
  return isSignedBy(facts, wallet) || tokenFlow(facts, "from", wallet) > 0n;
}

/** The fee, where the wallet alone paid it. */
export function feeOf(facts: Facts, wallet: string): bigint | undefined {
  if (facts.kind === "evm") return facts.from === wallet ? BigInt(facts.fee) : undefined;
  const { whole, ownInputs, spent } = facts;
  return whole?.inputs === ownInputs ? BigInt(spent) - BigInt(whole.paid) : undefined;
}

/** What it did to the wallet's balance of the chain's own coin. */
export function changeOf(facts: Facts, wallet: string): bigint {
  if (facts.kind === "bitcoin") return BigInt(facts.received) - BigInt(facts.spent);
  const sign = BigInt(facts.to === wallet) - BigInt(facts.from === wallet);
  return (facts.succeeded ? sign * BigInt(facts.value) : 0n) - (feeOf(facts, wallet) ?? 0n);
}

/** The amount of the chain's own coin that it pays to or from the wallet, without the fee. */
export function amountOf(facts: Facts, wallet: string): bigint {
  if (facts.kind === "evm")
    return [facts.from, facts.to].includes(wallet as Hex) ? BigInt(facts.value) : 0n;
  const net = changeOf(facts, wallet) + (feeOf(facts, wallet) ?? 0n);
  return net < 0n ? -net : net;
}

/** Whether the amount may yet shrink, by change that a source has not shown. */
export function isPartlyKnown(facts: Facts): boolean {
  return facts.kind === "bitcoin" && facts.ownInputs > 0 && !facts.whole;
}
