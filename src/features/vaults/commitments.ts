import { existsSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "@photostructure/sqlite";
import type { Db, Tx } from "../../core/store/store.ts";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import { fromHex, type Hash, MalformedError } from "../../lib/bitcoin/bytes.ts";
import { NETWORKS, type NetworkName } from "../../lib/bitcoin/networks.ts";
import { parseTransaction, type Transaction } from "../../lib/bitcoin/transaction.ts";
import { type Clock, sleep } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";

/** The other process may be in the middle of a write. We wait for it, five seconds at most. */
const BUSY_TRIES = 50;
const BUSY_PAUSE = 100;

/** The transaction that made a vault, or the reason why `given` is none. */
export function readCommitment(given: unknown): Transaction | string {
  if (typeof given !== "string") return "it is not a string";
  try {
    return parseTransaction(fromHex(given.trim()));
  } catch (error) {
    if (error instanceof MalformedError) return error.message;
    throw error;
  }
}

/** The vault id that a commitment was first used for. */
export async function ownerOf(
  db: Db,
  network: NetworkName,
  txid: Hash,
): Promise<string | undefined> {
  const row = await db
    .selectFrom("commitments")
    .select("vault_id")
    .where("network", "=", network)
    .where("txid", "=", txid)
    .executeTakeFirst();
  return row?.vault_id;
}

/** Ties a commitment to a vault id. Returns false when it belongs to another. */
export async function claimCommitment(
  tx: Tx,
  network: NetworkName,
  txid: Hash,
  vaultId: string,
): Promise<boolean> {
  await tx.db
    .insertInto("commitments")
    .values({ network, txid, vault_id: vaultId })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
  return (await ownerOf(tx.db, network, txid)) === vaultId;
}

/** Tape shares regtest's address format, and so its file. */
export function addressFile(folder: string, network: NetworkName): string {
  return join(folder, `${network === "tape" ? "regtest" : network}.sqlite`);
}

/** Whether a commitment pays an authorised address. The file is another process's, so it is read anew. */
export async function isPaid(
  commitment: Transaction,
  { folder, network, clock }: { folder: string; network: NetworkName; clock: Clock },
): Promise<boolean> {
  const path = addressFile(folder, network);
  if (!existsSync(path)) return false;
  const addresses = await addressesOf(commitment, network);
  for (let tries = 1; ; tries++) {
    try {
      return anyListed(path, addresses);
    } catch (error) {
      if (reasonOf(error).includes("no such table")) return false;
      if (!reasonOf(error).includes("locked") || tries === BUSY_TRIES) {
        throw new Error(`${path} cannot be read (${reasonOf(error)})`);
      }
      await sleep(clock, BUSY_PAUSE);
    }
  }
}

function anyListed(path: string, addresses: string[]): boolean {
  const db = new DatabaseSync(path, { readOnly: true });
  try {
    const query = "select 1 from addresses where address in (select value from json_each(?))";
    return db.prepare(query).get(JSON.stringify(addresses)) !== undefined;
  } finally {
    db.close();
  }
}

async function addressesOf(
  { outputScripts }: Transaction,
  network: NetworkName,
): Promise<string[]> {
  const addresses = await Promise.all(outputScripts.map((script) => addressOf(script, network)));
  const prefix = `${NETWORKS[network].addresses.bech32}1`;
  return addresses
    .filter((address) => address !== undefined)
    .flatMap((address) =>
      address.startsWith(prefix) ? [address, address.toUpperCase()] : address,
    );
}
