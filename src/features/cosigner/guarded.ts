import type { Selectable } from "kysely";
import { type Caller, held } from "../../core/accounts/index.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import type { Keys } from "../../lib/bitcoin/two-of-three.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import { oneLine } from "../../lib/text.ts";

export interface BitcoinTerms {
  kind: "bitcoin";
  keys: Keys;
}

export interface SafeTerms {
  kind: "safe";
  /** The owners' addresses, as they were when the wallet was made. */
  keys: Record<keyof Keys, Hex>;
  chainId: number;
  address: Hex;
  /** The call that deploys it. Absent for one that was adopted. */
  deployment?: { to: Hex; data: Hex } | undefined;
}

export type Terms = BitcoinTerms | SafeTerms;

/** `handle` is its watched wallet's. */
export type Guarded = Selectable<Schema["guarded_wallets"]> & { handle: string; terms: Terms };

interface Reader {
  db: Db;
  secret: Secret;
}

type Which = Partial<
  Pick<Guarded, "id" | "workspace_id" | "wallet_id" | "network" | "name" | "ready">
>;

/** The newest first. */
export async function guardedWallets({ db, secret }: Reader, which: Which): Promise<Guarded[]> {
  const rows = await db
    .selectFrom("guarded_wallets")
    .selectAll()
    .select((eb) =>
      eb.selectFrom("wallets").select("handle").whereRef("id", "=", "wallet_id").as("handle"),
    )
    .where((eb) => eb.and(which))
    .orderBy("id", "desc")
    .execute();
  return rows.map((row) => ({
    ...row,
    handle: row.handle as string,
    terms: JSON.parse(secret.unseal(row.terms_sealed)),
  }));
}

/** For an id that a stored row refers to. Guarded wallets are never deleted. */
export async function guardedById(reader: Reader, id: number): Promise<Guarded> {
  return (await guardedWallets(reader, { id }))[0] as Guarded;
}

/** Not even the tower's owner sees another workspace's. */
export function own<Row extends { workspace_id: number }>(
  caller: Caller,
  what: string,
  row: Row | undefined,
): Row {
  return held({ ...caller, visibility: caller.workspaceId }, what, row);
}

export async function ownWallet(reader: Reader, caller: Caller, id: number): Promise<Guarded> {
  return own(caller, "guarded wallet", (await guardedWallets(reader, { id }))[0]);
}

export const nameOf = ({ name }: { name: string }): string => `“${oneLine(name)}”`;
