import type { ChainListener, EvmBatch } from "../../../core/chain/listeners.ts";
import type { EvmChain } from "../../../core/feature.ts";
import { groupBy, inBatches } from "../../../lib/batches.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import type { EtherTransfer, EvmTx } from "../../../lib/evm/blocks.ts";
import { type Classified, classifyCall, classifyEffect } from "../../../lib/evm/classify.ts";
import { delegationsIn } from "../../../lib/evm/delegations.ts";
import {
  approvalsIn,
  internalTransfersOf,
  operatorsIn,
  type TokenEvent,
  transfersIn,
} from "../../../lib/evm/logs.ts";
import { type SafeActivity, safeActivityIn } from "../../../lib/evm/safe-logs.ts";
import { type EvmFacts, isSignedBy, type Movement } from "../facts.ts";
import { followMove, Ledger } from "../ledger.ts";
import { factsOf } from "../wallet-tx.ts";
import { BalanceWatch } from "./balance-watch.ts";
import { moveCheckpoints } from "./checkpoints.ts";
import { markForgeries } from "./forgeries.ts";
import { markPoisonings, rememberPeers, type Touch } from "./peers.ts";
import { rewindPlots } from "./plot.ts";
import { rememberTokens, tokensIn } from "./token-list.ts";

/** One party's share of a transaction's events. */
interface Share {
  internal: EtherTransfer[];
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
  const { hash, from, value, succeeded, gasUsed, fee, minted, logs, authorizations } = transaction;
  const to = transaction.to ?? transaction.created;
  const shares = new Map<Hex, Share>();
  function shareOf(party: Hex): Share {
    const share = shares.get(party) ?? {
      internal: [],
      transfers: [],
      approvals: [],
      operators: [],
    };
    shares.set(party, share);
    return share;
  }
  for (const party of [from, to ?? from]) shareOf(party);
  const moved = internalTransfersOf(transaction);
  for (const transfer of moved ?? []) {
    for (const party of new Set([transfer.from, transfer.to]))
      shareOf(party).internal.push(transfer);
  }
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
    const { internal, transfers, approvals, operators, delegate, safe } = shareOf(party);
    const effect =
      party === from
        ? undefined
        : classifyEffect(party, transfers, approvals, party === to ? [] : internal);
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
      ...(internal.length > 0 && {
        internal: internal.map(({ from, to, value }) => ({ from, to, value: String(value) })),
      }),
      ...(moved && { traced: true }),
      ...(minted > 0n && { minted: String(minted) }),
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

/** Looks every party of a block up at once, so that only cold wallets cost calls to a node. */
export function evmWalletListener(context: EvmChain): ChainListener<EvmBatch> {
  const { store, clock, network, protocol, client: evmClient } = context;
  const balances = new BalanceWatch(context);

  async function touchesIn(transactions: EvmTx[]): Promise<Touch[]> {
    const divided: Divided[] = [];
    for (const one of transactions) divided.push(await divide(one, protocol.chainId as number));
    const wallets = await inBatches(
      [...new Set(divided.flatMap(({ parties }) => parties))],
      (handles) =>
        store.db
          .selectFrom("wallets")
          .select(["id", "handle", "cold"])
          .where("handle", "in", handles)
          .execute(),
    );
    const watchers = groupBy(wallets, ({ handle }) => handle);
    const touchesOf = ({ hash, parties, factsFor }: Divided): Touch[] =>
      parties.flatMap((address) =>
        (watchers.get(address) ?? []).map(({ id, cold }) => ({
          wallet_id: id,
          isCold: cold === 1,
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
      const { block } = seenIn;
      if (block && transactions.some(({ internal }) => !internal))
        balances.sawUntraced(block.height);
      const touches = await touchesIn(transactions);
      if (!block || touches.length === 0) return {};
      const cold = touches.filter(({ isCold }) => isCold);
      await markForgeries(context, evmClient, cold, block);
      const peers = await markPoisonings(context, evmClient, touches);
      const tokens = touches.flatMap(({ wallet_id, address, facts }) =>
        tokensIn(facts, address).map((one) => ({
          ...one,
          wallet_id,
          network,
          height: block.height,
        })),
      );
      return {
        async record(tx) {
          const ledger = await Ledger.open(tx, network, clock.now());
          const place = await ledger.placeOf(seenIn);
          await ledger.load(touches);
          for (const touch of touches) {
            const { wallet_id, address, hash } = touch;
            const earlier = ledger.get(touch);
            // A block can be read twice, and the second time without its traces.
            const known =
              earlier?.block_hash === block.hash ? (factsOf(earlier) as EvmFacts) : undefined;
            const facts = known?.traced && !touch.facts.traced ? known : touch.facts;
            const signed = isSignedBy(facts, address) ? 1 : 0;
            ledger.see({ wallet_id, hash, news: 1, signed, facts: JSON.stringify(facts) }, place);
          }
          await ledger.commit();
          await rememberTokens(tx, tokens);
          // A block that is read out of turn could show the look-alike before its model.
          if (place.onBestChain) await rememberPeers(tx, peers);
        },
      };
    },
    async moved(tx, move) {
      await followMove(tx, network, move, clock.now(), protocol.staleBlocks);
      await moveCheckpoints(tx, network, move, protocol.sampleEvery !== undefined);
      await rewindPlots(tx, network, move);
      balances.wake();
    },
    run: () => balances.run(),
  };
}
