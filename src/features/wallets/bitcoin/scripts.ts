import type { Insertable } from "kysely";
import type { Payment } from "../../../core/chain/sources/history.ts";
import type { Schema } from "../../../core/store/schema.ts";
import type { Secret } from "../../../core/store/secret.ts";
import { type Db, type Store, type Tx, takeLock } from "../../../core/store/store.ts";
import { offload } from "../../../core/threads/pool.ts";
import { batches, byWeight, groupBy } from "../../../lib/batches.ts";
import { MAX_SATS } from "../../../lib/bitcoin/consensus.ts";
import { isRanged } from "../../../lib/bitcoin/exports/reach.ts";
import { lookUp, type Reader } from "../fingerprints.ts";
import type { Reading } from "../reading.ts";
import { type Keys, keysOf, type Wallet, walletsById } from "../wallet.ts";

import { DERIVE_SCRIPTS, deriveScripts, rawScriptOf } from "./deriving.ts";

/** Keys in one job for a thread, so that owners take turns every half second or so. */
const KEYS_PER_JOB = 120;

/** The first index that takes a private key. */
const HARDENED = 2 ** 31;

/** Which of a wallet's addresses. */
export interface Position {
  branch: number;
  position: number;
}

export interface Slot extends Position {
  script: Buffer;
}

/** Every standard script has hash or key just before its last two bytes. Part of the stored format. */
export function fingerprintOf(bytes: Buffer, start = 0, end = bytes.length): number {
  return end - start < 8 ? end - start : bytes.readIntBE(end - 8, 6);
}

type Address = Position & { descriptor: string };

const keysIn = ({ descriptor }: Pick<Address, "descriptor">): number =>
  descriptor.match(/pub/g)?.length ?? 1;

/** Derives on a thread, in `owner`'s turn. Without an owner it does so here, for those that cannot wait. */
export async function slotsAt(
  addresses: Address[],
  { network, lenient, owner }: { network: string; lenient: boolean; owner: string | undefined },
): Promise<Slot[]> {
  const slots: Slot[] = [];
  for (const some of byWeight(addresses, keysIn, KEYS_PER_JOB)) {
    const derivation = { network, lenient, addresses: some };
    const here = owner === undefined || some.every(({ descriptor }) => rawScriptOf(descriptor));
    const scripts = await (here
      ? deriveScripts(derivation)
      : offload(DERIVE_SCRIPTS, derivation, owner));
    for (const [n, { branch, position }] of some.entries())
      slots.push({ branch, position, script: Buffer.from(scripts[n] as string, "hex") });
  }
  return slots;
}

/** The addresses with which a wallet's watch begins. An EVM address has none. */
export async function firstScripts(
  { script, keys, network }: Reading,
  gap: number,
  owner?: string,
): Promise<Slot[]> {
  const addresses = (keys?.descriptors ?? []).flatMap((descriptor, branch) =>
    Array.from({ length: isRanged(descriptor) ? gap : 1 }, (_, position) => {
      return { descriptor, branch, position };
    }),
  );
  // Each descriptor's first address goes first, so that a bad one is refused before the work.
  addresses.sort((a, b) => a.position - b.position);
  const slots = await slotsAt(addresses, { network, lenient: false, owner });
  slots.sort((a, b) => a.branch - b.branch);
  return script ? [{ branch: 0, position: 0, script }, ...slots] : slots;
}

/** How many addresses a wallet's watch covers before any of them is paid. */
export function addressesToWatch({ descriptors, reach }: Keys, gap: number): number {
  return descriptors.reduce((count, descriptor, branch) => {
    const { from = 0, issued = 0, end = 0 } = reach?.[branch] ?? {};
    const reached = Math.max(end, issued + gap) - from + Math.min(from, gap);
    return count + (isRanged(descriptor) ? reached : 1);
  }, 0);
}

/**
 * The first place in the queue for a newcomer: just behind its head. Each wallet's scripts take
 * places from there on, so wallets take turns, and asking again and again holds nobody up.
 */
export async function nextTurn(db: Db, network: string): Promise<number> {
  const queue = db.selectFrom("wallet_scripts").select("due").where("network", "=", network);
  const head = await queue.where("due", "is not", null).orderBy("due").limit(1).executeTakeFirst();
  return (head?.due ?? 0) + 1;
}

export async function addScripts(tx: Tx, additions: [Wallet, Slot[]][]): Promise<void> {
  const turns = new Map<string, number>();
  const rows: Insertable<Schema["wallet_scripts"]>[] = [];
  for (const [{ id: wallet_id, network }, slots] of additions.filter(
    ([, some]) => some.length > 0,
  )) {
    let due = turns.get(network) ?? (await nextTurn(tx.db, network));
    for (const slot of slots.toSorted((a, b) => a.position - b.position)) {
      rows.push({
        ...slot,
        wallet_id,
        network,
        fingerprint: fingerprintOf(slot.script),
        due: due++,
      });
    }
    turns.set(network, due);
  }
  for await (const batch of batches(rows)) {
    await tx.db
      .insertInto("wallet_scripts")
      .values(batch)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
    tx.announce("wallets");
  }
}

/** Each ranged descriptor of a wallet, with the first position that is not watched yet. */
export async function frontierOf(db: Db, secret: Secret, wallet: Wallet) {
  const { descriptors = [], reach = [] } = keysOf(wallet, secret) ?? {};
  if (!descriptors.some(isRanged)) return [];
  const rows = await db
    .selectFrom("wallet_scripts")
    .select((eb) => ["branch", eb.fn.max("position").as("last")])
    .where("wallet_id", "=", wallet.id)
    .groupBy("branch")
    .execute();
  return rows
    .map(({ branch, last }) => ({
      branch,
      descriptor: descriptors[branch] as string,
      next: last + 1,
      reach: reach[branch],
    }))
    .filter(({ descriptor }) => isRanged(descriptor));
}

/**
 * Watches a gap's worth of addresses past those `used`, or as many as take `most` keys. Returns how
 * many keys. With `now`, it does not wait for a thread. With `whole`, it goes on to every address
 * that the wallet's export says it may use.
 */
export async function advance(
  { store, secret }: { store: Store; secret: Secret },
  wallet: Wallet,
  used: Position[],
  { most = Number.POSITIVE_INFINITY, now = false, whole = false } = {},
): Promise<number> {
  const gap = wallet.gap_limit ?? 0;
  const wanted: (Address & { distance: number })[] = [];
  for (const { branch, descriptor, next, reach } of await frontierOf(store.db, secret, wallet)) {
    const last = used.reduce(
      (top, one) => (one.branch === branch ? Math.max(top, one.position) : top),
      -1,
    );
    const { from = 0, issued = 0, end = 0 } = (whole && reach) || {};
    const stop = Math.min(Math.max(last + 1 + gap, issued + gap, end), HARDENED);
    const start = next > last + gap ? Math.max(next, from) : next;
    for (let position = start; position < Math.min(stop, start + most); position++)
      wanted.push({ descriptor, branch, position, distance: position - issued });
  }
  // The addresses that each chain hands out next come before any chain's far end.
  wanted.sort((a, b) => a.distance - b.distance);
  const addresses: Address[] = [];
  let keys = 0;
  for (const address of wanted) {
    if (keys >= most) break;
    addresses.push(address);
    keys += keysIn(address);
  }
  // The tower's own name: no workspace's queue of requests may keep its wallets, or others', waiting.
  const owner = now ? undefined : `wallets on ${wallet.network}`;
  const slots = await slotsAt(addresses, { network: wallet.network, lenient: true, owner });
  if (slots.length === 0) return 0;
  await store.write(async (tx) => {
    await takeLock(tx, "events");
    if ((await walletsById(tx.db, [wallet.id])).size > 0) await addScripts(tx, [[wallet, slots]]);
  });
  return keys;
}

/** An output that pays a wallet. */
export interface Receipt extends Slot {
  wallet_id: number;
  payment: Payment;
  vout: number;
  sats: bigint;
}

export function scriptPrintsOf({ outputs }: Payment): number[] {
  return outputs.flatMap((output) => (output ? fingerprintOf(output.script) : []));
}

export async function findReceipts(
  reader: Reader,
  network: string,
  payments: Payment[],
): Promise<Receipt[]> {
  const fingerprints = payments.flatMap(scriptPrintsOf);
  const rows = (await lookUp(reader, "wallet_scripts", fingerprints)).filter(
    (row) => row.network === network,
  );
  if (rows.length === 0) return [];
  const suspects = groupBy(rows, ({ fingerprint }) => fingerprint);
  return payments.flatMap((payment) =>
    payment.outputs.flatMap((output, vout) => {
      if (!output || output.sats > MAX_SATS) return [];
      const owners =
        suspects
          .get(fingerprintOf(output.script))
          ?.filter(({ script }) => output.script.equals(script)) ?? [];
      return owners.map(({ wallet_id, branch, position }) => ({
        wallet_id,
        branch,
        position,
        payment,
        vout,
        ...output,
      }));
    }),
  );
}
