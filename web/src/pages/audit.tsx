import type { JSX } from "preact";
import { useList } from "../data.ts";
import { capitalised, inWords } from "../errors.ts";
import { moment } from "../format.ts";
import { Card, When } from "../parts/basics.tsx";
import { Table } from "../parts/table.tsx";
import type { AuditEntry } from "../types.ts";

/** Where the name of an action, or of a detail, would not be clear as it is. */
const WORDS: Record<string, string> = {
  "session.opened": "Signed in",
  "session.closed": "Signed out",
  "session.refused": "Sign-in failed",
  "session.locked_out": "Locked out for too many attempts",
  webhook: "channel",
  tree: "sharded vault",
  totp: "second factor",
};

const worded = (name: string): string =>
  WORDS[name] ??
  name
    .split(".")
    .map((part) => WORDS[part] ?? inWords(part))
    .join(" ");

function shownAs(field: string, value: unknown): string {
  if (typeof value === "number" && /(At|[uU]ntil)$/.test(field)) return moment(value);
  return [value]
    .flat()
    .map((one) => (typeof one === "object" ? JSON.stringify(one) : String(one)))
    .join(", ");
}

function detailsOf({ details, names }: AuditEntry): JSX.Element[] {
  const isNews = ([, value]: [string, unknown]): boolean =>
    value !== null && !Object.values(names).includes(value as string);
  return Object.entries(details)
    .filter(isNews)
    .map(([field, value]) => (
      <span key={field} class="line words">
        <span class="muted">{worded(field.replace(/Id$/, ""))}</span>{" "}
        <bdi>{names[field] ? `“${names[field]}”` : shownAs(field, value)}</bdi>
      </span>
    ));
}

export function Audit(): JSX.Element {
  return (
    <Card title="Every change">
      <p class="muted">
        Each entry is sealed to the one before it. On the tower, <code>belfry audit verify</code>{" "}
        checks them all.
      </p>
      <Table
        list={useList<AuditEntry>("audit-log?limit=50", "entries")}
        empty="Nothing has been changed yet."
        keyOf={({ id }) => id}
        columns={{
          When: ({ at }) => <When at={at} />,
          Who: ({ actor }) => actor,
          What: ({ action }) => capitalised(worded(action)),
          Details: detailsOf,
        }}
      />
    </Card>
  );
}
