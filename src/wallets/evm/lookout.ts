import { inBatches } from "../../base/batches.ts";
import type { EvmDesk } from "../../chain/evm-desk.ts";
import type { EvmProtocol } from "../../chain/evm-protocol.ts";
import type { EvmSight, Lookout } from "../../chain/lookouts.ts";
import type { Hex } from "../../evm/addresses.ts";
import type { EvmTx } from "../../evm/blocks.ts";
import { classifyCall, classifyEffect } from "../../evm/classify.ts";
import { approvalsIn, operatorsIn, type TokenEvent, transfersIn } from "../../evm/logs.ts";
import type { Term } from "../../store/store.ts";
import type { EvmFacts, Movement } from "../facts.ts";
import { Ledger } from "../ledger.ts";
import { followMove } from "../moves.ts";
import { markPoisonings, rememberPeers, type Touch } from "./peers.ts";

/** Those whose business a transaction is. Being allowed to spend something is nobody's. */
function partiesOf({ from, to, created, logs }: EvmTx): Set<Hex> {
  const owners = [...approvalsIn(logs), ...operatorsIn(logs)].map((one) => one.from);
  const movers = transfersIn(logs).flatMap((one) => [one.from, one.to]);
  return new Set([from, to ?? created ?? from, ...movers, ...owners]);
}

const stored = (event: TokenEvent): Movement => ({ ...event, value: String(event.value) });

function factsFor(transaction: EvmTx, wallet: Hex, chainId: number): EvmFacts {
  const { from, to, created, value, succeeded, gasUsed, fee, logs } = transaction;
  const own = ({ from }: TokenEvent): boolean => from === wallet;
  const effect = from === wallet ? undefined : classifyEffect(transaction, wallet);
  return {
    kind: "evm",
    chainId,
    from,
    to: to ?? created ?? `0x${"0".repeat(40)}`,
    value: String(value),
    ...(effect ?? classifyCall(transaction)),
    succeeded,
    gasUsed,
    fee: String(fee),
    transfers: transfersIn(logs)
      .filter((one) => own(one) || one.to === wallet)
      .map(stored),
    approvals: [
      ...approvalsIn(logs).filter(own).map(stored),
      ...operatorsIn(logs)
        .filter(own)
        .map((one) => ({ ...stored(one), wholeCollection: true as const })),
    ],
  };
}

/** Looks every party of a block up at once, so that no call to a node depends on the wallets. */
export function evmLookout(term: Term, protocol: EvmProtocol, desk: EvmDesk): Lookout<EvmSight> {
  const { store, clock } = term;

  async function touchesIn(transactions: EvmTx[]): Promise<Touch[]> {
    const parties = transactions.map(partiesOf);
    const wallets = await inBatches([...new Set(parties.flatMap((some) => [...some]))], (handles) =>
      store.db
        .selectFrom("wallets")
        .select(["id", "handle"])
        .where("handle", "in", handles)
        .execute(),
    );
    const ids = new Map<string, number[]>();
    for (const { id, handle } of wallets) ids.set(handle, [...(ids.get(handle) ?? []), id]);
    return transactions.flatMap((transaction, n) =>
      [...(parties[n] ?? [])].flatMap((address) => {
        const watchers = ids.get(address);
        if (!watchers) return [];
        const facts = factsFor(transaction, address, protocol.chainId as number);
        return watchers.map((id) => ({
          wallet_id: id,
          address,
          hash: transaction.hash,
          facts: { ...facts },
        }));
      }),
    );
  }

  return {
    async inspect({ transactions, scene }) {
      const touches = await touchesIn(transactions);
      if (touches.length === 0) return {};
      const peers = await markPoisonings(term, desk, touches);
      return {
        async record(tx) {
          const ledger = await Ledger.open(tx, desk.name, clock.now());
          const place = await ledger.placeOf(scene);
          await ledger.load(touches);
          for (const { wallet_id, address, hash, facts } of touches) {
            const signed = facts.from === address ? 1 : 0;
            ledger.see({ wallet_id, hash, news: 1, signed, facts: JSON.stringify(facts) }, place);
          }
          await ledger.commit();
          // A block that is read out of turn could show the look-alike before its model.
          if (place.onBestChain) await rememberPeers(tx, peers);
        },
      };
    },
    moved: (tx, move) => followMove(tx, desk.name, move, clock.now(), protocol.staleBlocks),
  };
}
