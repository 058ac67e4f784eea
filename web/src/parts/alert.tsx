import type { JSX } from "preact";
import { call } from "../api.ts";
import { duration } from "../format.ts";
import type { AlertStory, Me } from "../types.ts";
import { Badge, When } from "./basics.tsx";
import { Action } from "./forms.tsx";
import { mayDecide, Race } from "./rescue.tsx";
import { Timeline } from "./timeline.tsx";

function standing({ open, supersededAt }: AlertStory): string {
  if (open) return "Unanswered";
  return supersededAt ? "Followed by a newer alert" : "Acknowledged";
}

function whereabouts({ spend, blockHeight }: AlertStory): string {
  if (spend === "confirmed") return `In block ${blockHeight}`;
  return spend === "dropped" ? "Gone from the mempool, for now" : "In the mempool";
}

export function AlertCard({ alert, me }: { alert: AlertStory; me: Me }): JSX.Element {
  const { id, open, vaultName, network, txid, detectedAt, deliveryDelay, timeline } = alert;
  return (
    <article class={open ? "card alert open" : "card alert"}>
      <header>
        <h2>
          <bdi>{vaultName}</bdi>
        </h2>
        <Badge tone={open ? "bad" : "plain"}>{standing(alert)}</Badge>
      </header>
      {alert.rescue && (
        <Race remark={alert.rescue} alertId={id} theirs={mayDecide(me, alert.workspaceId)} />
      )}
      <dl>
        <dt>Spend</dt>
        <dd>
          {whereabouts(alert)}, on {network}
        </dd>
        <dt>Transaction</dt>
        <dd>
          <code>{txid}</code>
        </dd>
        <dt>Detected</dt>
        <dd>
          <When at={detectedAt} />
        </dd>
        <dt>First message</dt>
        <dd>{deliveryDelay === null ? "None has gone out" : `${duration(deliveryDelay)} later`}</dd>
      </dl>
      <Timeline events={timeline} />
      {open && me.role !== "viewer" && (
        <Action
          kind={alert.rescue ? undefined : "danger"}
          act={async () => void (await call("POST", `vault-alerts/${id}/acknowledge`))}
        >
          Acknowledge
        </Action>
      )}
    </article>
  );
}
