import type { JSX } from "preact";
import { call } from "../api.ts";
import { counted, moment } from "../format.ts";
import type { ChangeReply, PendingChangeView } from "../types.ts";
import { Badge, Card, When } from "./basics.tsx";
import { Action } from "./forms.tsx";
import { Sentences } from "./guard.tsx";
import { Table } from "./table.tsx";

/** Asks for a change to the guard. Says whether it waits, and which earlier requests it ended. */
export async function requestChange(method: string, path: string, body?: object): Promise<string> {
  const { approval, ended = [] } = await call<ChangeReply>(method, path, body);
  const outcome = approval
    ? `It waits under Approvals, for ${counted(approval.needed, "approval")} or until ${moment(approval.readyAt ?? 0)}.`
    : "It is done.";
  const endings = ended.map(({ summary }) => `It cancels what was waiting: ${summary.join(" ")}`);
  return [outcome, ...endings].join(" ");
}

interface Props {
  pending: PendingChangeView[];
  isAdmin: boolean;
}

export function PendingChanges({ pending, isAdmin }: Props): JSX.Element {
  const cancellation = ({ id }: PendingChangeView): JSX.Element => (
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
        actions={isAdmin ? cancellation : undefined}
      />
    </Card>
  );
}
