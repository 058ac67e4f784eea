import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { Badge, Card, When } from "../parts/basics.tsx";
import { Action } from "../parts/forms.tsx";
import { FreezeAll, Sentences } from "../parts/guard.tsx";
import { List, Table } from "../parts/table.tsx";
import type { Tone } from "../protection.ts";
import type { ApprovalView, Me } from "../types.ts";
import type { PageProps } from "./page.ts";

const TONES: Partial<Record<ApprovalView["state"], Tone>> = { approved: "good", denied: "bad" };

function titleOf({ spend }: ApprovalView): string {
  if (!spend) return "A loosening of the guard";
  const { id, kind, replacesId, wallet, network } = spend;
  const purpose = `${kind === "speed_up" ? "speed-up" : "cancellation"} of spend ${replacesId}`;
  return `Spend ${id}${replacesId === null ? "" : `, a ${purpose},`} from ${wallet}, on ${network}`;
}

function Request({ approval, me }: { approval: ApprovalView; me: Me }): JSX.Element {
  const { id, spend, summary, digest, requester, needed, approvedBy, barred, readyAt, expiresAt } =
    approval;
  const post = (verb: string, body?: object) => async (): Promise<undefined> =>
    void (await call("POST", `approvals/${id}/${verb}`, body));
  return (
    <article class="card alert">
      <header>
        <h2>{titleOf(approval)}</h2>
        <Badge tone="warn">
          {needed > 0 ? `${approvedBy.length} of ${needed} approved` : "Delayed"}
        </Badge>
      </header>
      <p>
        <strong>
          <Sentences lines={summary} />
        </strong>
      </p>
      {approval.warning && <p class="notice warn">{approval.warning}</p>}
      <dl>
        <dt>Asked by</dt>
        <dd>
          {requester}, <When at={approval.createdAt} />
        </dd>
        {spend && (
          <>
            <dt>Why it waits</dt>
            <dd>
              <Sentences lines={spend.reasons.map(({ rule, why }) => `${rule} ${why}`)} />
            </dd>
            <dt>Transaction</dt>
            <dd>
              <code>{digest}</code>
            </dd>
            <dt>Expires</dt>
            <dd>
              <When at={expiresAt} />
            </dd>
          </>
        )}
        {readyAt !== null && (
          <>
            <dt>{spend && needed > 0 ? "Goes no sooner than" : "Goes through by itself"}</dt>
            <dd>
              <When at={readyAt} />
            </dd>
          </>
        )}
        <dt>Approved by</dt>
        <dd>{approvedBy.join(", ") || "Nobody yet"}</dd>
      </dl>
      {me.role !== "viewer" && (
        <div class="actions">
          {!barred && needed > 0 && !approvedBy.includes(me.email) && (
            <Action
              ask={`Approve this?\n\n${summary.join("\n")}`}
              act={post("approve", { digest })}
            >
              Approve
            </Action>
          )}
          {approval.mayReject && (
            <Action
              ask={`Reject this? It would have to be asked for again.\n\n${summary.join("\n")}`}
              act={post("reject")}
            >
              Reject
            </Action>
          )}
          <FreezeAll />
        </div>
      )}
      {barred && needed > 0 && <small>{barred}</small>}
    </article>
  );
}

export function Approvals({ me }: PageProps): JSX.Element {
  return (
    <>
      <List
        list={useList<ApprovalView>("approvals?state=pending&limit=20", "approvals")}
        empty="Nothing is waiting."
      >
        {(rows) =>
          rows.map((approval) => <Request key={approval.id} approval={approval} me={me} />)
        }
      </List>
      <Card title="All requests">
        <Table
          list={useList<ApprovalView>("approvals?limit=20", "approvals")}
          empty="Nothing has had to wait."
          keyOf={({ id }) => id}
          columns={{
            Request: (approval) => (
              <>
                <Sentences lines={approval.summary} />
                <small class="line words">
                  {titleOf(approval)}, asked by {approval.requester}. {approval.reason}
                </small>
              </>
            ),
            State: ({ state }) => <Badge tone={TONES[state] ?? "plain"}>{state}</Badge>,
            Asked: ({ createdAt }) => <When at={createdAt} />,
          }}
        />
      </Card>
    </>
  );
}
