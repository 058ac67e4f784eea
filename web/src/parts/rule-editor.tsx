import { Fragment, type JSX } from "preact";
import { useState } from "preact/hooks";
import { call } from "../api.ts";
import { useData } from "../data.ts";
import { decimal, unitsOf } from "../format.ts";
import type { Asset, BookView, GuardedView, RuleView } from "../types.ts";
import { Field, Form, type Values } from "./forms.tsx";
import { assetName, change } from "./guard.tsx";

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

const hoursOf = (millis: number | undefined): string | undefined =>
  millis === undefined ? undefined : String(millis / HOUR);

interface Props {
  rules: RuleView[];
  books: BookView[];
  wallets: GuardedView[];
}

export function RuleEditor({ rules, books, wallets }: Props): JSX.Element {
  const known = useData<{ assets: Asset[] }>("assets").data?.assets ?? [];
  const [old, setOld] = useState<RuleView | undefined>(undefined);
  // A rule may limit a token that no wallet holds, and that is therefore not among the known.
  const assets = [...known, ...(old?.assetDetails ? [old.assetDetails] : [])];
  function limitIn(id: string | undefined, typed: string): string {
    const decimals = assets.find((asset) => asset.id === id)?.decimals;
    if (typeof decimals !== "number") throw new Error("Choose an asset.");
    return unitsOf(typed, decimals);
  }
  function startFrom(rule: RuleView | undefined): void {
    setOld(rule);
    choose(rule ?? USUAL);
  }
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
      limit: limit && limitIn(values.asset, limit),
    };
    return replaces
      ? change("PUT", `rules/${replaces}`, rule)
      : call<RuleView>("POST", "rules", rule).then(({ warning = "" }) =>
          `The rule binds from now on. ${warning}`.trim(),
        );
  }
  function onChange({ target }: Event): void {
    const { name, value } = target as HTMLSelectElement;
    if (name === "replaces") startFrom(rules.find(({ id }) => String(id) === value));
    if (name in USUAL) choose((before) => ({ ...before, [name]: value }));
  }
  const fitting = books.filter(({ kind }) => `${kind}_list` === type);
  const byId = <Row extends { id: number }>(
    rows: Row[],
    label: (row: Row) => string,
  ): Record<string, string> => Object.fromEntries(rows.map((row) => [row.id, label(row)]));
  return (
    <Form
      submit="Save the rule"
      send={send}
      onChange={onChange}
      onReset={() => startFrom(undefined)}
    >
      <Field
        label="In place of"
        name="replaces"
        options={byId(rules, ({ id }) => `Rule ${id}`)}
        none="No other: add it"
      />
      {/* A new key makes new fields, which start from the chosen rule. */}
      <Fragment key={old?.id ?? 0}>
        <Field label="When" name="type" options={TYPES} initial={old?.type} />
        {(type === "amount" || type === "velocity") && (
          <>
            <Field
              label="Asset"
              name="asset"
              options={Object.fromEntries(assets.map((asset) => [asset.id, assetName(asset)]))}
              initial={old?.asset}
            />
            <Field
              label="Limit"
              name="limit"
              initial={old?.limit && decimal(old.limit, old.assetDetails?.decimals ?? 0)}
              hint="Such as 0.25. Fees and token approvals count."
              required
            />
          </>
        )}
        {type === "velocity" && (
          <Field
            label="Over how many hours"
            name="window"
            initial={hoursOf(old?.windowMs)}
            required
          />
        )}
        {type.endsWith("_list") && (
          <Field
            label="Book"
            name="book"
            initial={old?.bookId?.toString()}
            options={byId(fitting, ({ name }) => name)}
            required
          />
        )}
        {type === "webhook" && (
          <Field
            label="URL"
            name="url"
            initial={old?.url}
            hint="If it fails to answer, the spend is denied."
            required
          />
        )}
        <Field label="Then" name="action" options={ACTIONS} initial={old?.action} />
        {action === "approve" && (
          <Field
            label="How many approvers"
            name="approvals"
            initial={old?.approvals?.toString()}
            type="number"
            required
          />
        )}
        {action === "delay" && (
          <Field label="By how many hours" name="delay" initial={hoursOf(old?.delayMs)} required />
        )}
        <Field
          label="For"
          name="wallet"
          initial={old?.guardedWalletId?.toString()}
          options={byId(wallets, ({ name }) => name)}
          none="Every wallet"
        />
      </Fragment>
    </Form>
  );
}
