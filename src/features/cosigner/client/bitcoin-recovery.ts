import type { HDKey } from "@scure/bip32";
import type { Coverage, HistoryPage, HistorySource } from "../../../core/chain/sources/history.ts";
import type { Source } from "../../../core/chain/sources/source.ts";
import {
  CHAIN_CODES,
  DEEPER_LEAF,
  dustFor,
  INPUT_SIZES,
  typeOf,
} from "../../../lib/bitcoin/chain-codes.ts";
import { COINBASE_MATURITY } from "../../../lib/bitcoin/consensus.ts";
import { feeAt, totalOf } from "../../../lib/bitcoin/fees.ts";
import { outpointName, type WholeTx } from "../../../lib/bitcoin/transaction.ts";
import { type Keys, lockAt, PAIRS, type Place } from "../../../lib/bitcoin/two-of-three.ts";
import { reasonOf, SetupError } from "../../../lib/errors.ts";
import { sizeOf } from "../bitcoin/selection.ts";
import { type Coin, inTurns, Unsigned, unsignedOf, withLocks } from "../bitcoin/transaction.ts";
import { MOST_INPUTS } from "../orders.ts";

/**
 * How far past the last used address to look. The tower hands out 100 unpaid ones at most, and
 * watches 20 more. A source without history shows emptied addresses as unused, so it needs more.
 */
const GAPS: Record<Coverage, number> = { full: 120, partial: 120, coins: 1000 };

export interface Findings {
  coins: Coin[];
  immature: number;
  coverage: Coverage;
  gap: number;
}

/** Undefined if this archive turns out not to be there. */
async function search(
  archive: HistorySource,
  keys: Keys,
  height: number,
  wanted?: number,
): Promise<Findings | undefined> {
  const places = new Map<string, Place>();
  const [found, spent] = [new Map<string, Coin & { ripe: boolean }>(), new Set<string>()];
  const [asked, used] = [new Map<number, number>(), new Map<number, number>()];
  async function take({ payments, block }: HistoryPage): Promise<void> {
    for (const { txid, coinbase, spends, outputs } of payments) {
      for (const point of spends) spent.add(outpointName(point));
      outputs.forEach((output, vout) => {
        const place = output && places.get(output.script.toString("hex"));
        if (!place) return;
        const [name, ripe] = [
          `${txid}:${vout}`,
          !coinbase || height - (block?.height ?? height) + 1 >= COINBASE_MATURITY,
        ];
        found.set(name, { name, sats: output.sats, ...place, ripe });
        used.set(place.chain, Math.max(used.get(place.chain) ?? 0, place.position + 1));
      });
    }
  }

  for (let coverage: Coverage = "full"; ; ) {
    const gap = wanted ?? GAPS[coverage];
    const next = CHAIN_CODES.flatMap((chain) => {
      const [from, to] = [asked.get(chain) ?? 0, (used.get(chain) ?? 0) + gap];
      asked.set(chain, Math.max(from, to));
      return Array.from({ length: to - from }, (_, n) => ({ chain, position: from + n }));
    });
    if (next.length === 0) {
      const unspent = [...found.values()].filter(({ name }) => !spent.has(name));
      const coins = unspent.filter(({ ripe }) => ripe);
      return { coins, immature: unspent.length - coins.length, coverage, gap };
    }
    for (let from = 0; from < next.length; from += archive.appetite) {
      const scripts = await inTurns(next.slice(from, from + archive.appetite), (place) => {
        const { script } = lockAt(keys, place);
        places.set(script.toString("hex"), place);
        return script;
      });
      const answer = await archive.consult({ scripts, ranges: [], take, beyond: async () => {} });
      if (!answer) return undefined;
      if (answer !== "full") coverage = answer;
    }
  }
}

/** By the best archive that answers. */
export async function findCoins(sources: Source[], keys: Keys, gap?: number): Promise<Findings> {
  const failures: string[] = [];
  const historySources = sources.flatMap((source) =>
    source.historySources.map((archive) => ({ source, archive })),
  );
  for (const { source, archive } of historySources.sort(
    (a, b) => a.archive.rank - b.archive.rank,
  )) {
    try {
      const findings = await search(archive, keys, (await source.tip()).height, gap);
      if (findings) return findings;
    } catch (error) {
      failures.push(`${source.name}: ${reasonOf(error)}`);
    }
  }
  throw new SetupError(
    `No source can list the wallet's coins (${failures.join("; ") || "none looks addresses up"}).`,
  );
}

export interface Sweep {
  coins: Coin[];
  sats: bigint;
  fee: bigint;
}

/** As many transactions as it takes. Coins that are worth less than their fee stay. */
export function planSweeps(all: Coin[], script: Buffer, rate: number): Sweep[] {
  const worthwhile = all.filter(
    ({ sats, chain }) => sats > feeAt(rate, INPUT_SIZES[typeOf(chain)] + DEEPER_LEAF),
  );
  return Array.from({ length: Math.ceil(worthwhile.length / MOST_INPUTS) }, (_, n) => {
    const coins = worthwhile.slice(n * MOST_INPUTS, (n + 1) * MOST_INPUTS);
    const deeper = DEEPER_LEAF * coins.filter(({ chain }) => typeOf(chain) === "p2tr").length;
    const fee = feeAt(rate, sizeOf(coins, [script.length]) + deeper);
    return { coins, sats: totalOf(coins) - fee, fee };
  }).filter(({ sats }) => sats >= dustFor(script));
}

export async function signSweep(
  keys: Keys,
  { coins, sats }: Sweep,
  script: Buffer,
  roots: Record<"user" | "backup", HDKey>,
): Promise<WholeTx> {
  const unsigned = new Unsigned(
    unsignedOf(coins, [{ sats, script }]),
    await withLocks(keys, coins),
  );
  const pair = PAIRS[1];
  return unsigned.complete(
    coins.map((_, n) => ({
      user: unsigned.sign(n, pair, roots.user),
      backup: unsigned.sign(n, pair, roots.backup),
    })),
  );
}
