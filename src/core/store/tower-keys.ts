// Keys of the tower's own that others rely on, and that must therefore outlive a change of its secret.
import type { Secret } from "./secret.ts";
import type { Db, Store, Tx } from "./store.ts";

declare module "./schema.ts" {
  interface Schema {
    tower_keys: { name: string; key_sealed: Uint8Array };
  }
}

export async function readTowerKey(
  db: Db,
  secret: Secret,
  name: string,
): Promise<string | undefined> {
  const row = await db
    .selectFrom("tower_keys")
    .selectAll()
    .where("name", "=", name)
    .executeTakeFirst();
  return row && secret.unseal("tower_keys.key_sealed", row);
}

export async function writeTowerKey(
  { db }: Tx,
  secret: Secret,
  name: string,
  key: string,
): Promise<void> {
  const key_sealed = secret.seal("tower_keys.key_sealed", { name }, key);
  await db
    .insertInto("tower_keys")
    .values({ name, key_sealed })
    .onConflict((conflict) => conflict.column("name").doUpdateSet({ key_sealed }))
    .execute();
}

/** Makes the key at first use. Of two instances that do so at once, both get the same. */
export async function ensureTowerKey(
  store: Store,
  secret: Secret,
  name: string,
  make: () => string | Promise<string>,
): Promise<string> {
  const known = await readTowerKey(store.db, secret, name);
  if (known !== undefined) return known;
  const key_sealed = secret.seal("tower_keys.key_sealed", { name }, await make());
  return store.write(async ({ db }) => {
    await db
      .insertInto("tower_keys")
      .values({ name, key_sealed })
      .onConflict((conflict) => conflict.doNothing())
      .execute();
    return (await readTowerKey(db, secret, name)) as string;
  });
}
