import type { JSX } from "preact";
import { call } from "../api.ts";
import { roughly } from "../format.ts";
import type { AlertStory, Me } from "../types.ts";
import { Badge, When } from "./basics.tsx";
import { Action } from "./forms.tsx";
import { Race } from "./rescue.tsx";
import { Timeline } from "./timeline.tsx";

function standing({ open, supersededAt }: AlertStory): string {
  if (open) return "Unanswered";
  return supersededAt ? "Followed by a newer alert" : "Acknowledged";
}

function whereabouts({ spend, blockHeight }: AlertStory): string {
  if (spend === "confirmed") return `In block ${blockHeight}`;
  return spend === "dropped" ? "Gone from the mempool, for now" : "In the mempool";
}

/** One theft trips each registration of its vault. Each list here is one card, led by the reader's own. */
export function byTheft(alerts: AlertStory[], me: Me): [AlertStory, ...AlertStory[]][] {
  const rank = ({ workspaceId, rescue }: AlertStory): number =>
    (workspaceId === me.workspaceId ? 0 : workspaceId === null ? 2 : 4) + Number(!rescue);
  const thefts = new Map<string, [AlertStory, ...AlertStory[]]>();
  for (const alert of alerts) {
    // Another workspace's alert is a card of its own, as it may have a rescue of its own.
    const key = `${alert.workspaceId ?? me.workspaceId} ${alert.network} ${alert.txid}`;
    thefts.set(key, [alert, ...(thefts.get(key) ?? [])]);
  }
  return [...thefts.values()].map((theft) => theft.sort((a, b) => rank(a) - rank(b)));
}

interface AlertProps {
  alert: AlertStory;
  me: Me;
  /** Other alerts of the same theft, which its button answers too. */
  same?: AlertStory[];
}

export function AlertCard({ alert, me, same = [] }: AlertProps): JSX.Element {
  const unanswered = [alert, ...same].filter((one) => one.open);
  const open = unanswered.length > 0;
  async function acknowledge(): Promise<undefined> {
    for (const one of unanswered) await call("POST", `vault-alerts/${one.id}/acknowledge`);
  }
  const { id, vaultName, network, txid, detectedAt, deliveryDelay, timeline } = alert;
  return (
    <article class={open ? "card alert open" : "card alert"}>
      <header>
        <h2>
          <bdi>{vaultName}</bdi>
        </h2>
        <Badge tone={open ? "bad" : "plain"}>{standing({ ...alert, open })}</Badge>
      </header>
      {open && me.role !== "viewer" && (
        <div class="actions">
          <Action kind={alert.rescue ? undefined : "danger"} act={acknowledge}>
            Acknowledge
          </Action>
          <small>This stops the reminders, and nothing else.</small>
        </div>
      )}
      {alert.rescue && (
        <Race remark={alert.rescue} alertId={id} me={me} workspaceId={alert.workspaceId} />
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
        <dd>{deliveryDelay === null ? "None has gone out" : `${roughly(deliveryDelay)} later`}</dd>
      </dl>
      <Timeline events={timeline} />
    </article>
  );
}
