// Deposits that have yet to confirm. They are only shown, and never spent or counted on.
import { z } from "zod";
import type { BitcoinChain } from "../../core/feature.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Db, readJson, type Store, type Tx, writeSetting } from "../../core/store/store.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { parseWhole } from "../../lib/bitcoin/transaction.ts";
import { MINUTE, type Millis, SECOND, steadyNow } from "../../lib/clock.ts";

/** Anyone can pay the address, so the list is bounded. */
const MOST = 20;

/** Sources are asked for this long after someone has looked at the wallet. */
const INTEREST: Millis = MINUTE;

const depositList = z.array(z.object({ coin: z.string(), sats: z.int() }));

type Deposits = z.infer<typeof depositList>;

const listSetting = (network: NetworkName): string => `fee wallet incoming:${network}`;
const lookSetting = (network: NetworkName): string => `fee wallet looked at:${network}`;

export async function incomingOf(db: Db, network: NetworkName): Promise<Deposits> {
  const seen = (await readJson(db, listSetting(network), depositList)) ?? [];
  if (seen.length === 0) return [];
  const mined = await db
    .selectFrom("fee_deposits")
    .select("coin")
    .where((eb) => eb.and({ network, active: 1 }))
    .where(
      "coin",
      "in",
      seen.map(({ coin }) => coin),
    )
    .execute();
  return seen.filter(({ coin }) => !mined.some((one) => one.coin === coin));
}

export async function addIncoming(tx: Tx, network: NetworkName, deposits: Deposits): Promise<void> {
  const all = [...(await incomingOf(tx.db, network)), ...deposits];
  const distinct = [...new Map(all.map((one) => [one.coin, one])).values()];
  await writeSetting(tx, listSetting(network), JSON.stringify(distinct.slice(-MOST)));
}

async function sinceLastLook(db: Db, network: NetworkName, now: Millis): Promise<Millis> {
  return Math.abs(now - ((await readJson(db, lookSetting(network), z.number())) ?? 0));
}

export async function noteLook(store: Store, network: NetworkName, now: Millis): Promise<void> {
  if ((await sinceLastLook(store.db, network, now)) < INTEREST / 2) return;
  await store.write(async (tx) => {
    await writeSetting(tx, lookSetting(network), String(now));
    tx.announce("evidence");
  });
}

export function paymentsIn(raw: Buffer, scripts: Buffer[]): Deposits {
  const { txid, outputs } = parseWhole(raw);
  return outputs.flatMap(({ sats, script: paid }, vout) =>
    scripts.some((script) => paid.equals(script))
      ? { coin: `${txid}:${vout}`, sats: Number(sats) }
      : [],
  );
}

/** Asks an Esplora server, which pushes nothing, and forgets deposits that no source has any more. */
export function incomingLoop(chain: BitcoinChain, scripts: Buffer[]): Loop {
  const { store, network, clock, signal, broadcaster, sources } = chain;
  const gap = sources.some(({ unmetered }) => unmetered) ? 2 * SECOND : MINUTE;
  let askedAt = Number.NEGATIVE_INFINITY;

  async function find(known: Deposits): Promise<Deposits> {
    const listed: string[] = [];
    for (const script of scripts)
      listed.push(
        ...((await broadcaster.fetch(async (source) => source.pendingPayments?.(script))) ?? []),
      );
    const found: Deposits = [];
    for (const txid of [
      ...new Set([...listed, ...known.map(({ coin }) => coin.slice(0, 64))]),
    ].slice(0, MOST)) {
      const raw = await broadcaster.fetch((source) => source.transaction(txid, "spare"));
      if (raw) found.push(...paymentsIn(raw, scripts));
    }
    return found.slice(0, MOST);
  }

  const loop = new Loop(chain, {
    purpose: `look for deposits to the ${network} fee wallet`,
    period: () => 5 * SECOND,
    async step() {
      if (
        steadyNow(clock) - askedAt < gap ||
        (await sinceLastLook(store.db, network, clock.now())) > INTEREST
      )
        return;
      askedAt = steadyNow(clock);
      const known = await incomingOf(store.db, network);
      // Health tells of a source that fails.
      const found = await find(known).catch(() => known);
      if (JSON.stringify(found) !== JSON.stringify(known))
        await store.write((tx) => writeSetting(tx, listSetting(network), JSON.stringify(found)));
    },
  });
  store.on("evidence", signal, loop.wake);
  return loop;
}
