import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { call } from "../api.ts";
import type { BookView, GuardedView, RuleView } from "../types.ts";
import { Field, Form, type Values } from "./forms.tsx";
import { change, useAssets } from "./guard.tsx";

const HOUR = 3_600_000;
const TYPES: Record<RuleView["type"], string> = {
  amount: "A spend is above an amount",
  velocity: "Spending over a time is above an amount",
  allow_list: "A recipient is outside an allow-list",
  block_list: "A recipient is on a block-list",
  every: "Anything is spent",
  webhook: "A webhook objects",
};
const ACTIONS: Record<RuleView["action"], string> = {
  approve: "Ask approvers",
  delay: "Delay it",
  deny: "Deny it",
};
const USUAL = { type: "amount", action: "approve" };

export function millisOf(hours: string | undefined): number | undefined {
  if (hours === undefined) return undefined;
  if (Number(hours) > 0) return Math.round(Number(hours) * HOUR);
  throw new Error("Write the hours as 24, or 0.5.");
}

interface Props {
  rules: RuleView[];
  books: BookView[];
  wallets: GuardedView[];
}

export function RuleEditor({ rules, books, wallets }: Props): JSX.Element {
  const assets = useAssets();
  const [{ type, action }, choose] = useState(USUAL);
  function send({ replaces, limit, ...values }: Values): Promise<string> {
    const number = (name: string): number | undefined =>
      values[name] ? Number(values[name]) : undefined;
    const rule = {
      ...{ type, action, asset: values.asset, url: values.url },
      ...{
        guardedWalletId: number("wallet"),
        bookId: number("book"),
        approvals: number("approvals"),
      },
      ...{ windowMs: millisOf(values.window), delayMs: millisOf(values.delay) },
      limit: limit && assets.unitsOf(values.asset, limit),
    };
    return replaces
      ? change("PUT", `rules/${replaces}`, rule)
      : call("POST", "rules", rule).then(() => "The rule binds from now on.");
  }
  function onChange({ target }: Event): void {
    const { name, value } = target as HTMLSelectElement;
    if (name in USUAL) choose((before) => ({ ...before, [name]: value }));
  }
  const fitting = books.filter(({ kind }) => `${kind}_list` === type);
  const byId = <Row extends { id: number }>(
    rows: Row[],
    label: (row: Row) => string,
  ): Record<string, string> => Object.fromEntries(rows.map((row) => [row.id, label(row)]));
  return (
    <Form submit="Save the rule" send={send} onChange={onChange} onReset={() => choose(USUAL)}>
      <Field label="When" name="type" options={TYPES} />
      {(type === "amount" || type === "velocity") && (
        <>
          <Field label="Asset" name="asset" options={assets.options} />
          <Field
            label="Limit"
            name="limit"
            hint="Such as 0.25. Fees and token approvals count."
            required
          />
        </>
      )}
      {type === "velocity" && <Field label="Over how many hours" name="window" required />}
      {type.endsWith("_list") && (
        <Field label="Book" name="book" options={byId(fitting, ({ name }) => name)} required />
      )}
      {type === "webhook" && (
        <Field label="URL" name="url" hint="If it fails to answer, the spend is denied." required />
      )}
      <Field label="Then" name="action" options={ACTIONS} />
      {action === "approve" && (
        <Field label="How many approvers" name="approvals" type="number" required />
      )}
      {action === "delay" && <Field label="By how many hours" name="delay" required />}
      <Field
        label="For"
        name="wallet"
        options={byId(wallets, ({ name }) => name)}
        none="Every wallet"
      />
      <Field
        label="In place of"
        name="replaces"
        options={byId(rules, ({ id }) => `Rule ${id}`)}
        none="No other: add it"
      />
    </Form>
  );
}
