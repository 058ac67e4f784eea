import { setImmediate } from "node:timers/promises";
import type { Insertable } from "kysely";
import { batches, groupBy } from "../../base/batches.ts";
import { MalformedError, sha256d } from "../../bitcoin/bytes.ts";
import { MAX_SATS } from "../../bitcoin/consensus.ts";
import type { NetworkName } from "../../bitcoin/networks.ts";
import type { Payment } from "../../chain/archive.ts";
import type { Schema } from "../../store/schema.ts";
import type { Secret } from "../../store/secret.ts";
import { type Db, type Store, type Tx, takeTurn } from "../../store/store.ts";
import { lookUp, type Reader } from "../fingerprints.ts";
import type { Reading } from "../reading.ts";
import { keysOf, type Wallet, walletsById } from "../wallet.ts";

const OP_RETURN = 0x6a;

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

/** Each takes a few milliseconds, so other work goes in between. */
async function derived(descriptor: string, network: string, position: number): Promise<Buffer> {
  await setImmediate();
  if (descriptor.startsWith("bitgo(")) {
    return (await import("../../bitcoin/two-of-three.ts")).scriptOfBranch(descriptor, position);
  }
  const { derive } = await import("../../bitcoin/descriptors.ts");
  const raw = /^raw\(((?:[0-9a-f]{2})+)\)$/i.exec(descriptor)?.[1];
  return raw
    ? Buffer.from(raw, "hex")
    : derive(descriptor, network as NetworkName, position).script;
}

/**
 * A descriptor can fail at one position, where two of its keys are the same. That must not stop a
 * block, so the position gets a script that no wallet has.
 */
export async function scriptAt(
  descriptor: string,
  network: string,
  position: number,
): Promise<Buffer> {
  try {
    return await derived(descriptor, network, position);
  } catch (error) {
    if (!(error instanceof MalformedError)) throw error;
    return Buffer.concat([
      Buffer.of(OP_RETURN, 32),
      sha256d(Buffer.from(`${descriptor} ${position}`)),
    ]);
  }
}

const isRanged = (descriptor: string): boolean => descriptor.includes("*");

/** The addresses with which a wallet's watch begins. An EVM address has none. */
export async function firstScripts(
  { script, keys, network }: Reading,
  gap: number,
): Promise<Slot[]> {
  const slots: Slot[] = script ? [{ branch: 0, position: 0, script }] : [];
  for (const [branch, descriptor] of keys?.descriptors.entries() ?? []) {
    for (let position = 0; position < (isRanged(descriptor) ? gap : 1); position++) {
      slots.push({ branch, position, script: await derived(descriptor, network, position) });
    }
  }
  return slots;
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
  const descriptors = keysOf(wallet, secret)?.descriptors ?? [];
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
    }))
    .filter(({ descriptor }) => isRanged(descriptor));
}

/** Watches a gap's worth of addresses past those `used`, or as many as take `most` keys. Returns how many keys. */
export async function advance(
  { store, secret }: { store: Store; secret: Secret },
  wallet: Wallet,
  used: Position[],
  most = Number.POSITIVE_INFINITY,
): Promise<number> {
  const slots: Slot[] = [];
  let keys = 0;
  for (const { branch, descriptor, next } of await frontierOf(store.db, secret, wallet)) {
    const last = used.reduce(
      (top, one) => (one.branch === branch ? Math.max(top, one.position) : top),
      -1,
    );
    const end = last + (wallet.gap_limit ?? 0);
    for (let position = next; position <= end && keys < most; position++) {
      slots.push({
        branch,
        position,
        script: await scriptAt(descriptor, wallet.network, position),
      });
      keys += descriptor.match(/pub/g)?.length ?? 1;
    }
  }
  if (slots.length === 0) return 0;
  await store.write(async (tx) => {
    await takeTurn(tx, "events");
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
