import { Refusal } from "../../../core/http/refusal.ts";
import { type Db, type Store, writeUnderLock } from "../../../core/store/store.ts";
import { batches, inBatches } from "../../../lib/batches.ts";
import type { Label, LabelType } from "../../../lib/bitcoin/exports/labels.ts";
import { type Wallet, walletsById } from "../wallet.ts";

export const MOST_LABELS = 100_000;

/** Labels in one write, which holds up alerts while it lasts. */
const AT_ONCE = 500;

/** Whether a label's `origin` names other keys than the wallet's. One export may cover several wallets. */
export function isForAnotherWallet({ origin }: Label, descriptors: string[]): boolean {
  const originsIn = (text: string): string[] =>
    text
      .toLowerCase()
      .replaceAll("'", "h")
      .match(/\[[^\]]+\]/g) ?? [];
  const [named, own] = [originsIn(origin ?? ""), new Set(originsIn(descriptors.join()))];
  return named.length > 0 && own.size > 0 && !named.some((one) => own.has(one));
}

/** As BIP 329 asks, what a record leaves out stays as it is. */
export async function saveLabels(
  store: Store,
  wallet: Pick<Wallet, "id">,
  labels: Label[],
): Promise<void> {
  if (labels.length === 0) return;
  const stored = store.db.selectFrom("wallet_labels").where("wallet_id", "=", wallet.id);
  const known = await stored.select(["type", "ref"]).execute();
  if (new Set([...known, ...labels].map(({ type, ref }) => type + ref)).size > MOST_LABELS)
    throw new Refusal(413, `body: a wallet may have ${MOST_LABELS} labels. None was stored`);
  const rows = new Map<
    string,
    { type: LabelType; ref: string; label: string | null; spendable: 0 | 1 | null }
  >();
  for (const { type, ref, label, spendable } of labels) {
    const before = rows.get(type + ref);
    const flag = spendable === undefined ? (before?.spendable ?? null) : spendable ? 1 : 0;
    rows.set(type + ref, { type, ref, label: label ?? before?.label ?? null, spendable: flag });
  }
  for await (const batch of batches([...rows.values()], AT_ONCE)) {
    await writeUnderLock(store, async ({ db }) => {
      if ((await walletsById(db, [wallet.id])).size === 0) return;
      await db
        .insertInto("wallet_labels")
        .values(batch.map((row) => ({ ...row, wallet_id: wallet.id })))
        .onConflict((conflict) =>
          conflict.columns(["wallet_id", "type", "ref"]).doUpdateSet(({ fn }) => ({
            label: fn.coalesce("excluded.label", "wallet_labels.label"),
            spendable: fn.coalesce("excluded.spendable", "wallet_labels.spendable"),
          })),
        )
        .execute();
    });
  }
}

/** Finds the label of each of these transactions, addresses or outputs. */
export async function labelsOf(
  db: Db,
  wallet: Pick<Wallet, "id">,
  type: LabelType,
  refs: (string | null)[],
): Promise<(ref: string | null) => string | undefined> {
  const rows = await inBatches([...new Set(refs.filter((ref) => ref !== null))], (batch) =>
    db
      .selectFrom("wallet_labels")
      .select(["ref", "label"])
      .where((eb) => eb.and({ wallet_id: wallet.id, type }))
      .where("ref", "in", batch)
      .execute(),
  );
  const labels = new Map(rows.map(({ ref, label }) => [ref, label]));
  return (ref) => labels.get(ref ?? "") || undefined;
}

/** A wallet's labels as lines of BIP 329. */
export async function* labelLines(db: Db, wallet: Wallet): AsyncGenerator<string> {
  for (const type of ["tx", "addr", "output", "input", "pubkey"] as const) {
    for (let after: string | undefined = ""; after !== undefined; ) {
      const rows: { ref: string; label: string | null; spendable: number | null }[] = await db
        .selectFrom("wallet_labels")
        .select(["ref", "label", "spendable"])
        .where((eb) => eb.and({ wallet_id: wallet.id, type }))
        .where("ref", ">", after)
        .orderBy("ref")
        .limit(AT_ONCE)
        .execute();
      for (const { ref, label, spendable } of rows.filter(
        (row) => row.label || row.spendable !== null,
      )) {
        const flag = spendable === null ? undefined : spendable === 1;
        yield `${JSON.stringify({ type, ref, label: label || undefined, spendable: flag })}\n`;
      }
      after = rows.at(-1)?.ref;
    }
  }
}
