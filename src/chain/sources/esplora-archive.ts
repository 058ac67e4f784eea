import { hash as digest } from "node:crypto";
import { z } from "zod";
import { groupBy } from "../../base/batches.ts";
import { SECOND } from "../../base/clock.ts";
import { isHash } from "../../bitcoin/bytes.ts";
import { outpoint } from "../../bitcoin/transaction.ts";
import { type Archive, type Chapter, type Coverage, paymentOf } from "../archive.ts";
import { type EsploraApi, nonsense } from "./esplora-api.ts";

const CONFIRMED_PER_PAGE = 25;
const MAX_PAGE = 64_000_000;

/** A busier script would keep everyone else's past waiting. */
export const MOST_TRANSACTIONS = 2000;

const hash = z.string().refine(isHash);
const pageSchema = z.array(
  z.object({
    txid: hash,
    vin: z.array(z.object({ txid: hash, vout: z.uint32() })),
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
const statsSchema = z.object({ chain_stats: z.object({ tx_count: z.int() }) });

type Listed = z.infer<typeof pageSchema>[number];

const isMined = ({ status }: Listed): boolean => status.confirmed;

/** An Esplora server's index of scripts. */
export function esploraArchive(api: EsploraApi): Archive {
  /** The newest first. Undefined from a server without the index. */
  async function list(script: Buffer): Promise<[Listed[], Coverage] | undefined> {
    const base = `/scripthash/${digest("sha256", script)}`;
    const first = await api.json(`${base}/txs`, pageSchema, "spare", MAX_PAGE);
    if (!first) return undefined;
    if (first.length < CONFIRMED_PER_PAGE) return [first, "full"];
    const all = [...first];
    for (let page = first; page === first || page.length >= CONFIRMED_PER_PAGE; ) {
      if (all.length >= MOST_TRANSACTIONS) return [all, "partial"];
      const last = all.findLast(isMined);
      const path = `${base}/txs/chain${last ? `/${last.txid}` : ""}`;
      const next = await api.json(path, pageSchema, "spare", MAX_PAGE);
      if (!next) throw nonsense(`${base}/txs/chain`);
      page = next;
      all.push(...page);
    }
    // After a reorg the cursor is unknown, and that gets the same reply as the end of the list.
    const stats = await api.json(base, statsSchema);
    if ((stats?.chain_stats.tx_count ?? 0) > all.filter(isMined).length) {
      throw new Error("its history of an address changed while it was read");
    }
    return [all, "full"];
  }

  return {
    rank: 1,
    // So that one busy script does not make its neighbours' pasts count as partial.
    appetite: 1,
    async consult({ scripts, take }) {
      let coverage: Coverage = "full";
      for (const script of scripts) {
        const found = await list(script);
        if (!found) return undefined;
        for (const chapter of chaptersOf(found[0])) await take(chapter);
        if (found[1] === "partial") coverage = "partial";
      }
      return coverage;
    },
  };
}

function chaptersOf(newestFirst: Listed[]): Chapter[] {
  const blockOf = ({ status }: Listed): string => (status.confirmed ? status.block_hash : "");
  return [...groupBy(newestFirst.toReversed(), blockOf).values()].map((group) => {
    const { status } = group[0] as Listed;
    const payments = group.map(({ txid, vin, vout }) =>
      paymentOf(
        txid,
        vin.map((input) => outpoint(input.txid, input.vout)),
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
