import { hash as digest } from "node:crypto";
import { z } from "zod";
import { groupBy } from "../../../lib/batches.ts";
import { type Hash, isHash } from "../../../lib/bitcoin/bytes.ts";
import { outpoint } from "../../../lib/bitcoin/transaction.ts";
import { SECOND } from "../../../lib/clock.ts";
import { type EsploraApi, nonsense, UnexpectedStatus } from "./esplora-api.ts";
import {
  type Coverage,
  type HistoryPage,
  type HistorySource,
  MOST_TRANSACTIONS,
  paymentOf,
} from "./history.ts";

/** That of mempool's backend on an Electrum server. electrs gives 25 or more. */
const SHORTEST_PAGE = 10;
const MAX_PAGE = 64_000_000;

const NO_TXID = "0".repeat(64);

const hash = z.string().refine(isHash);
const pageSchema = z.array(
  z.object({
    txid: hash,
    // mempool's backend gives a coinbase's input an empty txid.
    vin: z.array(z.object({ txid: hash.or(z.literal("")), vout: z.uint32() })),
    vout: z.array(z.object({ scriptpubkey: z.hex(), value: z.int().nonnegative() })),
    status: z.discriminatedUnion("confirmed", [
      z.object({ confirmed: z.literal(false) }),
      z.object({
        confirmed: z.literal(true),
        block_hash: hash,
        block_height: z.int().nonnegative(),
        block_time: z.uint32(),
      }),
    ]),
  }),
);
const countSchema = z.object({ tx_count: z.int() });
const statsSchema = z.object({ chain_stats: countSchema, mempool_stats: countSchema.optional() });

type Listed = z.infer<typeof pageSchema>[number];

const isMined = ({ status }: Listed): boolean => status.confirmed;

const pathOf = (script: Buffer): string => `/scripthash/${digest("sha256", script)}`;

/** The txids in the mempool that touch a script, where the server lists those. */
export async function pendingPayments(api: EsploraApi, script: Buffer): Promise<Hash[]> {
  const page = await api.json(`${pathOf(script)}/txs/mempool`, pageSchema, "spare", MAX_PAGE);
  return page?.map(({ txid }) => txid) ?? [];
}

/** An Esplora server's index of scripts. */
export function esploraHistory(api: EsploraApi): HistorySource {
  const pageAt = (path: string): Promise<Listed[] | undefined> =>
    api.json(path, pageSchema, "spare", MAX_PAGE);

  /** The newest first. Undefined from a server without the index. */
  async function list(script: Buffer): Promise<[Listed[], Coverage] | undefined> {
    const base = pathOf(script);
    const all = await pageAt(`${base}/txs`);
    if (!all) return undefined;
    if (all.length < SHORTEST_PAGE) return [all, "full"];
    // Servers differ in their pages, so only the count says when the list is complete.
    const stats = await api.json(base, statsSchema);
    if (!stats) throw nonsense(base);
    const listed = new Set(all.map(({ txid }) => txid));
    for (let hasChainRoute = true; ; ) {
      const mined = all.filter(isMined);
      const lacksMined = mined.length < stats.chain_stats.tx_count;
      const lacksPending = all.length - mined.length < (stats.mempool_stats?.tx_count ?? 0);
      if (!lacksMined && !lacksPending) return [all, "full"];
      if (all.length >= MOST_TRANSACTIONS) return [all, "partial"];
      const cursor = mined.length > 0 ? `/${mined.at(-1)?.txid}` : "";
      const older: Listed[] | undefined =
        lacksMined && hasChainRoute ? await pageAt(`${base}/txs/chain${cursor}`) : undefined;
      hasChainRoute = older !== undefined;
      const page = older ?? (await pageAt(`${base}/txs?after_txid=${all.at(-1)?.txid}`));
      const fresh = page?.filter(({ txid }) => !listed.has(txid) && listed.add(txid)) ?? [];
      // After a reorg the cursor is unknown, and that gets an empty page, or the first again.
      if (fresh.length === 0 && lacksMined)
        throw new Error("its history of an address changed while it was read");
      if (fresh.length === 0) return [all, "full"];
      all.push(...fresh);
    }
  }

  /** mempool's backend passes on its Electrum server's refusal of a long history as 413. */
  const refusedAsTooLong = (error: unknown): [Listed[], Coverage] => {
    if (error instanceof UnexpectedStatus && error.status === 413) return [[], "partial"];
    throw error;
  };

  return {
    rank: 1,
    // One at a time, so that a busy script does not make the others' histories count as partial.
    appetite: 1,
    async fetchHistory({ scripts, take }) {
      let coverage: Coverage = "full";
      for (const script of scripts) {
        const found = await list(script).catch(refusedAsTooLong);
        if (!found) return undefined;
        for (const page of pagesOf(found[0])) await take(page);
        if (found[1] === "partial") coverage = "partial";
      }
      return coverage;
    },
  };
}

function pagesOf(newestFirst: Listed[]): HistoryPage[] {
  const blockOf = ({ status }: Listed): string => (status.confirmed ? status.block_hash : "");
  return [...groupBy(newestFirst.toReversed(), blockOf).values()].map((group) => {
    const { status } = group[0] as Listed;
    const payments = group.map(({ txid, vin, vout }) =>
      paymentOf(
        txid,
        vin.map((input) => outpoint(input.txid || NO_TXID, input.vout)),
        vout.map(({ value, scriptpubkey }) => ({
          sats: BigInt(value),
          script: Buffer.from(scriptpubkey, "hex"),
        })),
      ),
    );
    if (!status.confirmed) return { payments };
    const block = { hash: status.block_hash, height: status.block_height };
    return { payments, block, minedAt: status.block_time * SECOND };
  });
}
