import type { Hex } from "./addresses.ts";
import type { EtherTransfer, EvmTx, Log } from "./blocks.ts";

export const TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";
const APPROVAL = "0x8c5be1e5ebec7d5bd14f71427d1e84f3dd0314c0f7b2291e5b200ac8c7c3b925";
const APPROVAL_FOR_ALL = "0x17307eab39ab6107e8899845ad3d59bd9653f200f220920489ca2b5937696c31";

/** By EIP-7708, the chain itself logs each transfer of ETH from this address. */
const SYSTEM = "0xfffffffffffffffffffffffffffffffffffffffe";

/** A token transfer, or an approval by `from` for `to`. Any contract can log one, so it may be fake. */
export interface TokenEvent {
  token: Hex;
  from: Hex;
  to: Hex;
  value: bigint;
}

/** ERC-721 has the same topics, but indexes the token's id: a fourth topic, and no data. */
function eventsOf(logs: Log[], topic: Hex): TokenEvent[] {
  return logs.flatMap(({ address, topics, data }) => {
    const [kind, from = "", to = ""] = topics;
    if (kind !== topic || topics.length !== 3 || data.length !== 66) return [];
    const parties = { from: `0x${from.slice(26)}`, to: `0x${to.slice(26)}` } as const;
    return { token: address, ...parties, value: BigInt(data) };
  });
}

export function transfersIn(logs: Log[]): TokenEvent[] {
  return eventsOf(logs, TRANSFER).filter(({ token }) => token !== SYSTEM);
}

/** The ETH that contracts moved in a transaction, by EIP-7708's logs or by its trace. Undefined without either. */
export function internalTransfersOf(transaction: EvmTx): EtherTransfer[] | undefined {
  const { from, to, created, value, logs, internal } = transaction;
  const logged = eventsOf(
    logs.filter(({ address }) => address === SYSTEM),
    TRANSFER,
  );
  const [first] = logged;
  if (!first) return internal;
  // The transaction's own value is logged too.
  const isOwn = first.from === from && first.to === (to ?? created) && first.value === value;
  return logged.slice(isOwn ? 1 : 0);
}

export const approvalsIn = (logs: Log[]): TokenEvent[] => eventsOf(logs, APPROVAL);

/** `ApprovalForAll` events that grant, rather than revoke, control of a whole NFT collection. */
export function operatorsIn(logs: Log[]): TokenEvent[] {
  return eventsOf(logs, APPROVAL_FOR_ALL).filter(({ value }) => value > 0n);
}

/** Whether a contract logged a transfer or an approval in a form that is not ERC-20's. */
export function actsAsNft(logs: Log[], contract: Hex): boolean {
  return logs.some(
    ({ address, topics }) =>
      address === contract && topics.length !== 3 && [TRANSFER, APPROVAL].includes(topics[0] ?? ""),
  );
}
