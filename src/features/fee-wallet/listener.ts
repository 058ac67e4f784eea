import type { ChainListener } from "../../core/chain/listeners.ts";
import type { BlockId, SeenTx } from "../../core/chain/sources/source.ts";
import { confirmationIn } from "../../core/chain/tracker/status.ts";
import type { Store, Tx } from "../../core/store/store.ts";
import { batches } from "../../lib/batches.ts";
import { COINBASE_MATURITY } from "../../lib/bitcoin/consensus.ts";
import {
  type Outpoint,
  outpointName,
  outpointNamed,
  parseWhole,
} from "../../lib/bitcoin/transaction.ts";
import { addIncoming, paymentsIn } from "./incoming.ts";
import type { FeeKey } from "./key.ts";

const TABLES = ["fee_deposits", "fee_spends"] as const;

/** Enough of an outpoint to pass over nearly all others without making a string of each. */
const hint = (point: Outpoint): number => point.readIntBE(0, 6);

const mentions = (raw: Buffer, scripts: Buffer[]): boolean =>
  scripts.some((script) => raw.includes(script));

function depositsIn(transactions: SeenTx[], scripts: Buffer[], { height }: BlockId) {
  return transactions.flatMap(({ stripped }) => {
    if (!stripped || !mentions(stripped, scripts)) return [];
    const { spends } = parseWhole(stripped);
    const isCoinbase = spends[0]?.subarray(0, 32).every((byte) => byte === 0) ?? true;
    const ripe_at = isCoinbase ? height + COINBASE_MATURITY - 1 : height;
    return scripts.flatMap((script, generation) =>
      paymentsIn(stripped, [script]).map((deposit) => ({ ...deposit, ripe_at, generation })),
    );
  });
}

function spendsIn(transactions: SeenTx[], coins: Set<string>) {
  if (coins.size === 0) return [];
  const hints = new Set([...coins].map((name) => hint(outpointNamed(name))));
  return transactions.flatMap(({ txid, spends = [] }) =>
    spends
      .filter((point) => hints.has(hint(point)) && coins.has(outpointName(point)))
      .map((point) => ({ coin: outpointName(point), txid })),
  );
}

/**
 * Keeps the wallet's books from the blocks that are scanned anyway. So no source can misstate its
 * coins, and a node needs no wallet and no index.
 */
export function feeWalletListener(store: Store, { network, scripts }: FeeKey): ChainListener {
  return {
    async inspect({ transactions, seenIn: { block, hearsay } }) {
      if (!block) {
        const incoming = transactions.flatMap(({ stripped }) =>
          stripped && mentions(stripped, scripts) ? paymentsIn(stripped, scripts) : [],
        );
        return incoming.length > 0 ? { record: (tx) => addIncoming(tx, network, incoming) } : {};
      }
      if (hearsay) return {};
      const deposits = depositsIn(transactions, scripts, block);
      const known = await store.db
        .selectFrom("fee_deposits")
        .select("coin")
        .where("network", "=", network)
        .execute();
      const spends = spendsIn(
        transactions,
        new Set([...known, ...deposits].map(({ coin }) => coin)),
      );
      if (deposits.length + spends.length === 0) return {};
      return {
        async record(tx: Tx) {
          const place = {
            network,
            block_hash: block.hash,
            height: block.height,
            active: (await confirmationIn(tx.db, network, block)) ? 1 : 0,
          } as const;
          for (const [table, rows] of [
            ["fee_deposits", deposits],
            ["fee_spends", spends],
          ] as const) {
            for await (const batch of batches<(typeof rows)[number]>(rows)) {
              const insert = tx.db
                .insertInto(table)
                .values(batch.map((row) => ({ ...place, ...row })));
              await insert.onConflict((conflict) => conflict.doNothing()).execute();
            }
          }
          tx.announce("rescues");
        },
      };
    },

    subscriptions: async () => scripts.map((script) => ({ script })),

    async moved(tx, { rewound, connected }) {
      for (const table of TABLES) {
        const update = tx.db.updateTable(table).where("network", "=", network);
        if (rewound) await update.set({ active: 0 }).where("height", ">", rewound.to).execute();
        for await (const hashes of batches(connected.map(({ hash }) => hash))) {
          await update.set({ active: 1 }).where("block_hash", "in", hashes).execute();
        }
      }
    },
  };
}
