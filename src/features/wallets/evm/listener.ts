import type { EvmClient } from "../../../core/chain/evm-client.ts";
import type { EvmProtocol } from "../../../core/chain/follow/evm-protocol.ts";
import type { ChainListener, EvmBatch } from "../../../core/chain/listeners.ts";
import type { Context } from "../../../core/store/store.ts";
import { groupBy, inBatches } from "../../../lib/batches.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import type { EvmTx } from "../../../lib/evm/blocks.ts";
import { type Classified, classifyCall, classifyEffect } from "../../../lib/evm/classify.ts";
import { delegationsIn } from "../../../lib/evm/delegations.ts";
import { approvalsIn, operatorsIn, type TokenEvent, transfersIn } from "../../../lib/evm/logs.ts";
import { type SafeActivity, safeActivityIn } from "../../../lib/evm/safe-logs.ts";
import { type EvmFacts, isSignedBy, type Movement } from "../facts.ts";
import { followMove, Ledger } from "../ledger.ts";
import { markPoisonings, rememberPeers, type Touch } from "./peers.ts";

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

async function divide(transaction: EvmTx, chainId: number): Promise<Divided> {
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

/** Transactions that are classified before other work gets a turn. */
const AT_ONCE = 25;

/** Looks every party of a block up at once, so that no call to a node depends on the wallets. */
export function evmWalletListener(
  context: Context,
  protocol: EvmProtocol,
  evmClient: EvmClient,
): ChainListener<EvmBatch> {
  const { store, clock } = context;

  async function touchesIn(transactions: EvmTx[]): Promise<Touch[]> {
    const divided: Divided[] = [];
    for (const one of transactions) divided.push(await divide(one, protocol.chainId as number));
    const wallets = await inBatches(
      [...new Set(divided.flatMap(({ parties }) => parties))],
      (handles) =>
        store.db
          .selectFrom("wallets")
          .select(["id", "handle"])
          .where("handle", "in", handles)
          .execute(),
    );
    const watchers = groupBy(wallets, ({ handle }) => handle);
    const touchesOf = ({ hash, parties, factsFor }: Divided): Touch[] =>
      parties.flatMap((address) =>
        (watchers.get(address) ?? []).map(({ id }) => ({
          wallet_id: id,
          address,
          hash,
          facts: factsFor(address),
        })),
      );
    const watched = divided.filter(({ parties }) => parties.some((party) => watchers.has(party)));
    return inBatches(watched, async (some) => some.flatMap(touchesOf), AT_ONCE);
  }

  return {
    async inspect({ transactions, seenIn }) {
      const touches = await touchesIn(transactions);
      if (touches.length === 0) return {};
      const peers = await markPoisonings(context, evmClient, touches);
      return {
        async record(tx) {
          const ledger = await Ledger.open(tx, evmClient.name, clock.now());
          const place = await ledger.placeOf(seenIn);
          await ledger.load(touches);
          for (const { wallet_id, address, hash, facts } of touches) {
            const signed = isSignedBy(facts, address) ? 1 : 0;
            ledger.see({ wallet_id, hash, news: 1, signed, facts: JSON.stringify(facts) }, place);
          }
          await ledger.commit();
          // A block that is read out of turn could show the look-alike before its model.
          if (place.onBestChain) await rememberPeers(tx, peers);
        },
      };
    },
    moved: (tx, move) => followMove(tx, evmClient.name, move, clock.now(), protocol.staleBlocks),
  };
}
