// The encrypted columns. Each value is bound to its column and its row, so that whoever can edit the
// database cannot move one: a push token to another device, say, or a loose rule over a strict one.
import { sql } from "kysely";
import type { Secret } from "./secret.ts";
import { readSetting, type Store, type Tx, writeSetting } from "./store.ts";

/** Each column, with the unique columns that name its row. Stored values depend on these lists. */
export const SEALED_COLUMNS = {
  "accounts.totp_sealed": ["id"],
  "api_keys.signing_sealed": ["digest"],
  "approvals.change_sealed": ["id"],
  "bitgo_keys.private_sealed": ["id"],
  "devices.token_sealed": ["token_digest"],
  "endpoints.old_secret_sealed": ["id"],
  "endpoints.secret_sealed": ["id"],
  "endpoints.url_sealed": ["id"],
  "gas_stations.key_sealed": ["workspace_id", "network"],
  "guard_keys.sealed": ["id"],
  "guarded_wallets.terms_sealed": ["key_id"],
  "held_copies.key_sealed": ["id"],
  "ladders.rungs_sealed": ["rescue_id", "trigger_txid"],
  "partners.secrets_sealed": ["id"],
  "rescues.summary_sealed": ["watch_id"],
  "shared_copies.key_sealed": ["id"],
  "shared_secrets.secret_sealed": ["workspace_id", "format"],
  "spending_rules.terms_sealed": ["id"],
  "tower_keys.key_sealed": ["name"],
  "tree_steps.step_sealed": ["tree_id", "txid"],
  "trees.summary_sealed": ["watch_id"],
  "wallets.keys_sealed": ["handle", "workspace_id"],
} as const;

export type SealedColumn = keyof typeof SEALED_COLUMNS;

type KeyValue = string | number | Uint8Array;

/** What names the row that a value is sealed for. */
export type RowKey<C extends SealedColumn> = Record<(typeof SEALED_COLUMNS)[C][number], KeyValue>;

/** A row with its key and its sealed value. */
export type SealedRow<C extends SealedColumn> = RowKey<C> &
  (C extends `${string}.${infer Name}` ? Record<Name, Uint8Array | null> : never);

/** Stands in a new row until the row has the id that `sealInto` needs. */
export const NOT_SEALED_YET = new Uint8Array(1);

const ROWS_AT_ONCE = 500;

const partsOf = (column: SealedColumn) => column.split(".") as [table: string, name: string];

function keyOf<C extends SealedColumn>(column: C, row: RowKey<C>): KeyValue[] {
  return SEALED_COLUMNS[column].map((name: keyof RowKey<C>) => row[name]);
}

/** The associated data of the encryption. */
export function bindingOf<C extends SealedColumn>(column: C, row: RowKey<C>): Buffer {
  const key = keyOf(column, row).map((value) =>
    value instanceof Uint8Array ? Buffer.from(value).toString("hex") : String(value),
  );
  return Buffer.from(JSON.stringify([column, ...key]));
}

export function sealedValueOf<C extends SealedColumn>(column: C, row: SealedRow<C>): Uint8Array {
  return (row as Record<string, Uint8Array | null>)[partsOf(column)[1]] ?? new Uint8Array();
}

const keyColumns = (column: SealedColumn) => sql.join(SEALED_COLUMNS[column].map(sql.ref));

/** Seals `text` into a row that is stored already, and returns what it wrote. */
export async function sealInto<C extends SealedColumn>(
  { db }: Tx,
  secret: Secret,
  column: C,
  row: RowKey<C>,
  text: string,
): Promise<Buffer> {
  const [table, name] = partsOf(column);
  const sealed = secret.seal(column, row, text);
  await sql`update ${sql.table(table)} set ${sql.ref(name)} = ${sealed}
    where (${keyColumns(column)}) = (${sql.join(keyOf(column, row))})`.execute(db);
  return sealed;
}

const ALL_COLUMNS = Object.keys(SEALED_COLUMNS) as SealedColumn[];

type StoredValue = RowKey<SealedColumn> & { value: Uint8Array };

/** Seals again, once, what schema 6 and earlier sealed without a binding. */
export async function bindOldValues(store: Store, secret: Secret): Promise<void> {
  if (await readSetting(store.db, "sealing")) return;
  const open = ({ value }: StoredValue) => secret.unsealUnbound(value);
  for (const column of ALL_COLUMNS) {
    let after: KeyValue[] | undefined;
    do after = await store.write((tx) => resealSome(tx, secret, column, open, after));
    while (after);
  }
  await store.write((tx) => writeSetting(tx, "sealing", "bound to rows"));
}

export interface Resealed {
  count: number;
  /** The column of each value that the old key did not open. Those are left as they are. */
  damaged: SealedColumn[];
}

/** Moves every sealed value from one key to another. */
export async function resealAll(tx: Tx, from: Secret, to: Secret): Promise<Resealed> {
  const result: Resealed = { count: 0, damaged: [] };
  for (const column of ALL_COLUMNS) {
    const open = (row: StoredValue): string | undefined => {
      const text = from.tryUnseal(row.value, bindingOf(column, row));
      if (text === undefined) result.damaged.push(column);
      else result.count++;
      return text;
    };
    let after: KeyValue[] | undefined;
    do after = await resealSome(tx, to, column, open, after);
    while (after);
  }
  return result;
}

/** Seals anew each value that `open` opens. Returns the key of the last row, if there may be more. */
async function resealSome(
  tx: Tx,
  secret: Secret,
  column: SealedColumn,
  open: (row: StoredValue) => string | undefined,
  after: KeyValue[] | undefined,
): Promise<KeyValue[] | undefined> {
  const [table, name] = partsOf(column);
  const key = keyColumns(column);
  const { rows } = await sql<StoredValue>`
    select ${key}, ${sql.ref(name)} as value from ${sql.table(table)}
    where ${sql.ref(name)} is not null ${after ? sql`and (${key}) > (${sql.join(after)})` : sql``}
    order by ${key} limit ${ROWS_AT_ONCE} ${sql.raw(tx.engine === "postgres" ? "for update" : "")}
  `.execute(tx.db);
  for (const row of rows) {
    const text = open(row);
    if (text !== undefined) await sealInto(tx, secret, column, row, text);
  }
  const last = rows[ROWS_AT_ONCE - 1];
  return last && keyOf(column, last);
}
