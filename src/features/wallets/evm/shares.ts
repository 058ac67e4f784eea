import type { Hex } from "../../../lib/evm/addresses.ts";
import type { EvmTx } from "../../../lib/evm/blocks.ts";
import { type Classified, classifyCall, classifyEffect } from "../../../lib/evm/classify.ts";
import { delegationsIn } from "../../../lib/evm/delegations.ts";
import { approvalsIn, operatorsIn, type TokenEvent, transfersIn } from "../../../lib/evm/logs.ts";
import { type SafeActivity, safeActivityIn } from "../../../lib/evm/safe-logs.ts";
import type { EvmFacts, Movement } from "../facts.ts";

/** One party's share of a transaction's events. */
interface Share {
  transfers: TokenEvent[];
  approvals: TokenEvent[];
  operators: TokenEvent[];
  delegate?: Hex;
  safe?: SafeActivity;
}

/** A transaction, read once however many wallets it concerns. */
export interface Divided {
  hash: Hex;
  /** The addresses that it concerns. Merely being given an allowance does not count. */
  parties: Hex[];
  factsFor(party: Hex): EvmFacts;
}

const stored = ({ token, from, to, value }: TokenEvent): Movement => ({
  token,
  from,
  to,
  value: String(value),
});

export async function divide(transaction: EvmTx, chainId: number): Promise<Divided> {
  const { hash, from, value, succeeded, gasUsed, fee, logs, authorizations } = transaction;
  const to = transaction.to ?? transaction.created;
  const shares = new Map<Hex, Share>();
  function shareOf(party: Hex): Share {
    const share = shares.get(party) ?? { transfers: [], approvals: [], operators: [] };
    shares.set(party, share);
    return share;
  }
  for (const party of [from, to ?? from]) shareOf(party);
  for (const event of transfersIn(logs)) {
    for (const party of new Set([event.from, event.to])) shareOf(party).transfers.push(event);
  }
  for (const event of approvalsIn(logs)) shareOf(event.from).approvals.push(event);
  for (const event of operatorsIn(logs)) shareOf(event.from).operators.push(event);
  for (const [address, safe] of safeActivityIn(logs)) shareOf(address).safe = safe;
  for (const { owner, contract } of await delegationsIn(authorizations, chainId)) {
    // A thief could follow their own delegation with one that ends it, and is not valid.
    if (BigInt(shareOf(owner).delegate ?? 0) === 0n) shareOf(owner).delegate = contract;
  }

  let call: Classified | undefined;
  function factsFor(party: Hex): EvmFacts {
    const { transfers, approvals, operators, delegate, safe } = shareOf(party);
    const effect = party === from ? undefined : classifyEffect(party, transfers, approvals);
    if (!effect) call ??= classifyCall(transaction);
    const { txType, decodedData } = (effect ?? call) as Classified;
    return {
      kind: "evm",
      chainId,
      from,
      to: to ?? `0x${"0".repeat(40)}`,
      value: String(value),
      txType,
      decodedData,
      succeeded,
      gasUsed,
      fee: String(fee),
      transfers: transfers.map(stored),
      approvals: [
        ...approvals.map(stored),
        ...operators.map((one) => ({ ...stored(one), wholeCollection: true as const })),
      ],
      delegate,
      safe,
    };
  }
  return { hash, parties: [...shares.keys()], factsFor };
}
