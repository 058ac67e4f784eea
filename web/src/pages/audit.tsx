import type { JSX } from "preact";
import { useList } from "../data.ts";
import { Card, When } from "../parts/basics.tsx";
import { Table } from "../parts/table.tsx";
import type { AuditEntry } from "../types.ts";

function detailsOf({ details }: AuditEntry): JSX.Element[] {
  return Object.entries(details).map(([name, value]) => (
    <span key={name} class="line">
      <span class="muted">{name}</span> <bdi>{[value].flat().join(", ")}</bdi>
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
          What: ({ action }) => <span class="whole">{action}</span>,
          Details: detailsOf,
        }}
      />
    </Card>
  );
}
