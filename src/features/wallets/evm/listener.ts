import type { EvmClient } from "../../../core/chain/evm-client.ts";
import type { EvmProtocol } from "../../../core/chain/follow/evm-protocol.ts";
import type { ChainListener, EvmBatch } from "../../../core/chain/listeners.ts";
import type { Context } from "../../../core/store/store.ts";
import { groupBy, inBatches } from "../../../lib/batches.ts";
import type { EvmTx } from "../../../lib/evm/blocks.ts";
import { isSignedBy } from "../facts.ts";
import { Ledger } from "../ledger.ts";
import { followMove } from "../moves.ts";
import { markPoisonings, rememberPeers, type Touch } from "./peers.ts";
import { type Divided, divide } from "./shares.ts";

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
