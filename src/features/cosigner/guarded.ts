import type { Selectable } from "kysely";
import { z } from "zod";
import { type Caller, held } from "../../core/accounts/index.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { data as hex } from "../../lib/evm/blocks.ts";
import { oneLine } from "../../lib/text.ts";

const bitcoinTerms = z.object({
  kind: z.literal("bitcoin"),
  keys: z.object({ user: z.string(), backup: z.string(), belfry: z.string() }),
});

const safeTerms = z.object({
  kind: z.literal("safe"),
  /** The owners' addresses when the wallet was created. */
  keys: z.object({ user: hex, backup: hex, belfry: hex }),
  chainId: z.number(),
  address: hex,
  /** The call that deploys the Safe. Absent if an existing Safe was adopted. */
  deployment: z.object({ to: hex, data: hex }).optional(),
});

const termsSchema = z.discriminatedUnion("kind", [bitcoinTerms, safeTerms]);
export type SafeTerms = z.infer<typeof safeTerms>;
export type Terms = z.infer<typeof termsSchema>;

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
    terms: parseColumn(
      termsSchema,
      secret.unseal(row.terms_sealed),
      "guarded_wallets.terms_sealed",
    ),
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
