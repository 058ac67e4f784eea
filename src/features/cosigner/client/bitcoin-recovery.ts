import type { HDKey } from "@scure/bip32";
import type { Coverage, HistoryPage, HistorySource } from "../../../core/chain/sources/history.ts";
import type { Source } from "../../../core/chain/sources/source.ts";
import {
  chainsOf,
  DEEPER_LEAF,
  dustFor,
  INPUT_SIZES,
  typeOf,
} from "../../../lib/bitcoin/chain-codes.ts";
import { COINBASE_MATURITY } from "../../../lib/bitcoin/consensus.ts";
import { feeAt, totalOf } from "../../../lib/bitcoin/fees.ts";
import { outpointName, type WholeTx } from "../../../lib/bitcoin/transaction.ts";
import {
  type AddressPath,
  deriveAddress,
  type Keys,
  PAIRS,
} from "../../../lib/bitcoin/two-of-three.ts";
import {
  type Clock,
  MINUTE,
  type Millis,
  SECOND,
  sleep,
  steadyNow,
  systemClock,
} from "../../../lib/clock.ts";
import { reasonOf, SetupError } from "../../../lib/errors.ts";
import { sizeOf } from "../bitcoin/funding.ts";
import {
  type Coin,
  mapYielding,
  UnsignedTx,
  unsignedOf,
  withAddresses,
} from "../bitcoin/transaction.ts";
import { MAX_INPUTS } from "../orders.ts";
import type { RecoverySheet } from "../recovery-sheet.ts";

/**
 * How far to scan past the last used address. The tower issues at most 100 unpaid addresses, and
 * watches 20 more. A source without history shows emptied addresses as unused, so it needs a larger
 * gap.
 */
const GAPS: Record<Coverage, number> = { full: 120, partial: 120, coins: 1000 };

export interface FoundCoins {
  coins: Coin[];
  immature: number;
  coverage: Coverage;
  gap: number;
}

/**
 * Scans every chain code up to the gap. Undefined if the source does not offer this history after
 * all.
 */
async function search(
  history: HistorySource,
  { keys, layout }: RecoverySheet,
  height: number,
  wanted?: number,
): Promise<FoundCoins | undefined> {
  const paths = new Map<string, AddressPath>();
  const [found, spent] = [new Map<string, Coin & { mature: boolean }>(), new Set<string>()];
  const [asked, used] = [new Map<number, number>(), new Map<number, number>()];
  async function take({ payments, block }: HistoryPage): Promise<void> {
    for (const { txid, coinbase, spends, outputs } of payments) {
      for (const point of spends) spent.add(outpointName(point));
      outputs.forEach((output, vout) => {
        const path = output && paths.get(output.script.toString("hex"));
        if (!path) return;
        const [name, mature] = [
          `${txid}:${vout}`,
          !coinbase || height - (block?.height ?? height) + 1 >= COINBASE_MATURITY,
        ];
        found.set(name, { name, sats: output.sats, ...path, mature });
        used.set(path.chain, Math.max(used.get(path.chain) ?? 0, path.position + 1));
      });
    }
  }

  for (let coverage: Coverage = "full"; ; ) {
    const gap = wanted ?? GAPS[coverage];
    const next = chainsOf(layout).flatMap((chain) => {
      const [from, to] = [asked.get(chain) ?? 0, (used.get(chain) ?? 0) + gap];
      asked.set(chain, Math.max(from, to));
      return Array.from({ length: to - from }, (_, n) => ({ chain, position: from + n }));
    });
    if (next.length === 0) {
      const unspent = [...found.values()].filter(({ name }) => !spent.has(name));
      const coins = unspent.filter(({ mature }) => mature);
      return { coins, immature: unspent.length - coins.length, coverage, gap };
    }
    for (let from = 0; from < next.length; from += history.appetite) {
      const scripts = await mapYielding(next.slice(from, from + history.appetite), (path) => {
        const { script } = deriveAddress(keys, path);
        paths.set(script.toString("hex"), path);
        return script;
      });
      const answer = await history.fetchHistory({
        scripts,
        ranges: [],
        take,
        beyond: async () => {},
      });
      if (!answer) return undefined;
      if (answer !== "full") coverage = answer;
    }
  }
}

/** Longer than one scan of mainnet's unspent coins usually takes. */
const SCAN_PATIENCE: Millis = 10 * MINUTE;

/** A node scans its coins for one caller at a time, and goes on for a tower that has died. */
function waitingForNode(history: HistorySource, clock: Clock): HistorySource {
  return {
    rank: history.rank,
    appetite: history.appetite,
    async fetchHistory(query) {
      for (const end = steadyNow(clock) + SCAN_PATIENCE; ; await sleep(clock, 2 * SECOND)) {
        try {
          return await history.fetchHistory(query);
        } catch (error) {
          const isBusy = /scan already in progress/i.test(reasonOf(error));
          if (!isBusy || steadyNow(clock) >= end) throw error;
        }
      }
    },
  };
}

/** Tries the sources of history from best to worst, until one answers. */
export async function findCoins(
  sources: Source[],
  sheet: RecoverySheet,
  gap?: number,
  clock: Clock = systemClock,
): Promise<FoundCoins> {
  const failures: string[] = [];
  const historySources = sources.flatMap((source) =>
    source.historySources.map((history) => ({ source, history: waitingForNode(history, clock) })),
  );
  for (const { source, history } of historySources.sort(
    (a, b) => a.history.rank - b.history.rank,
  )) {
    try {
      const result = await search(history, sheet, (await source.tip()).height, gap);
      if (result) return result;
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

/** Splits the coins over as many transactions as needed. Coins worth less than their fee are left. */
export function planSweeps(all: Coin[], script: Buffer, rate: number): Sweep[] {
  const worthwhile = all.filter(
    ({ sats, chain }) => sats > feeAt(rate, INPUT_SIZES[typeOf(chain)] + DEEPER_LEAF),
  );
  return Array.from({ length: Math.ceil(worthwhile.length / MAX_INPUTS) }, (_, n) => {
    const coins = worthwhile.slice(n * MAX_INPUTS, (n + 1) * MAX_INPUTS);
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
  const unsigned = new UnsignedTx(
    unsignedOf(coins, [{ sats, script }]),
    await withAddresses(keys, coins),
  );
  const pair = PAIRS[1];
  return unsigned.complete(
    coins.map((_, n) => ({
      user: unsigned.sign(n, pair, roots.user),
      backup: unsigned.sign(n, pair, roots.backup),
    })),
  );
}
