import type { JSX } from "preact";
import { call } from "../api.ts";
import { counted } from "../format.ts";
import type { PendingChangeView } from "../types.ts";
import { Badge, Card, When } from "./basics.tsx";
import { Action } from "./forms.tsx";
import { Sentences } from "./guard.tsx";
import { Table } from "./table.tsx";

export function PendingChanges({ pending }: { pending: PendingChangeView[] }): JSX.Element {
  const cancellation = ({ id, mayReject }: PendingChangeView): JSX.Element | false =>
    mayReject && (
      <Action
        ask="Cancel this change?"
        act={async () => void (await call("POST", `approvals/${id}/reject`, {}))}
      >
        Cancel
      </Action>
    );
  return (
    <Card title="Pending changes">
      <Table
        list={{ data: pending }}
        empty="No change is waiting."
        keyOf={({ id }) => id}
        columns={{
          Change: ({ summary, requester }) => (
            <Sentences lines={[...summary, `Asked for by ${requester}.`]} />
          ),
          Applies: ({ overtaken, readyAt, needed, approvedBy }) =>
            overtaken ? (
              <Badge tone="plain">Never: a later change took its place</Badge>
            ) : (
              <span class="words">
                <When at={readyAt ?? 0} />, or with {counted(needed, "approval")} (
                {approvedBy.length} so far)
              </span>
            ),
        }}
        actions={pending.some(({ mayReject }) => mayReject) ? cancellation : undefined}
      />
    </Card>
  );
}
