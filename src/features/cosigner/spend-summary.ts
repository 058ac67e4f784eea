// A spend in words, with what its transaction alone does not tell: whom it pays, and what it replaces.
import type { Selectable } from "kysely";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import type { Db } from "../../core/store/store.ts";
import { sum } from "../../lib/amounts.ts";
import { groupBy, inBatches } from "../../lib/batches.ts";
import { oneLine } from "../../lib/text.ts";
import {
  describeEffects,
  type Effects,
  effectsSchema,
  formatAmount,
  type Payment,
} from "./effects.ts";

type Spend = Selectable<Schema["spends"]>;

const parse = ({ effects }: Pick<Spend, "effects">): Effects =>
  parseColumn(effectsSchema, effects, "spends.effects");

/**
 * What the address books call these payees. The kind of book comes first, since one admin can put
 * any label into a block-list at once, while an entry in an allow-list has been approved or delayed.
 */
async function labelsOf(db: Db, spend: Spend, payments: Payment[]): Promise<Map<string, string>> {
  const entries = await inBatches([...new Set(payments.map(({ payee }) => payee))], (payees) =>
    db
      .selectFrom("address_entries")
      .innerJoin("address_books", "address_books.id", "book_id")
      .select(["payee", "label", "kind", "name"])
      .where("workspace_id", "=", spend.workspace_id)
      .where("network", "=", spend.network)
      .where("payee", "in", payees)
      .orderBy("book_id")
      .execute(),
  );
  const sentences = entries.flatMap(({ payee, label, kind, name }) =>
    label
      ? { payee, text: `The ${kind}-list “${oneLine(name)}” calls it “${oneLine(label)}”.` }
      : [],
  );
  return new Map(
    [...groupBy(sentences, ({ payee }) => payee)].map(([payee, all]) => [
      payee,
      all.map(({ text }) => text).join(" "),
    ]),
  );
}

/** What a replacement changes, found by comparing the two transactions, not from its kind. */
function changesOf(before: Effects, after: Effects, labels: Map<string, string>): string[] {
  const keyOf = ({ payee, asset, allowance }: Payment): string =>
    [payee, asset.id, allowance].join();
  const totalOf = ({ payments }: Effects, key: string): string =>
    String(sum(payments.filter((one) => keyOf(one) === key).map(({ amount }) => BigInt(amount))));
  const all = new Map([...before.payments, ...after.payments].map((one) => [keyOf(one), one]));
  const lines = [...all].flatMap(([key, { asset, to, payee, allowance }]) => {
    const [was, is] = [totalOf(before, key), totalOf(after, key)];
    if (was === is) return [];
    const what = allowance ? "allowance" : "payment";
    const [from, now] = [was, is].map((amount) => formatAmount({ asset, amount }));
    if (is !== "0") return `The ${what} to ${to} changes from ${from} to ${now}.`;
    return `It stops the ${what} of ${from} to ${to}. ${labels.get(payee) ?? ""}`.trim();
  });
  if (lines.length === 0 && after.payments.length > 0)
    lines.push("The recipients and their amounts stay the same.");
  if (after.oddities.length === 0)
    lines.push(...before.oddities.map((one) => `It stops this: ${one}`));
  if (before.fee && after.fee)
    lines.push(`The fee goes from ${formatAmount(before.fee)} to ${formatAmount(after.fee)}.`);
  return lines;
}

function purposeOf({ kind, replaces_id }: Spend): string[] {
  const original = `spend ${replaces_id}`;
  if (kind === "cancellation") return [`This cancels ${original}, unless that confirms first.`];
  if (kind !== "speed_up") return [];
  return [`This speeds up ${original}. It is no second payment: only one of them can confirm.`];
}

/** The sentences for an approver, a page or a message. What it is for comes first. */
export async function describeSpend(db: Db, spend: Spend): Promise<string[]> {
  const query = db.selectFrom("spends").select("effects");
  const replaced =
    spend.replaces_id === null
      ? undefined
      : parse(await query.where("id", "=", spend.replaces_id).executeTakeFirstOrThrow());
  const effects = parse(spend);
  const labels = await labelsOf(db, spend, [...effects.payments, ...(replaced?.payments ?? [])]);
  return [
    ...purposeOf(spend),
    ...(replaced ? changesOf(replaced, effects, labels) : []),
    ...describeEffects(effects, labels),
  ];
}
