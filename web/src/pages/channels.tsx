import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { Badge, Card, ShownOnce, When } from "../parts/basics.tsx";
import { ProtectionBadge } from "../parts/checks.tsx";
import { Action, Choices, Field, Form, type Values } from "../parts/forms.tsx";
import { Table } from "../parts/table.tsx";
import { ThisDevice } from "../parts/this-device.tsx";
import type { DeliveryView, WebhookView } from "../types.ts";
import type { PageProps } from "./page.ts";

function stateOf({ id, status, statusReason, lastError }: WebhookView): JSX.Element {
  return (
    <>
      {status === "inactive" ? (
        <Badge tone="plain">Paused</Badge>
      ) : (
        <ProtectionBadge about={`channel:${id}`} />
      )}
      <small class="line words">{statusReason ?? lastError}</small>
    </>
  );
}

const EVENTS = {
  "vault.triggered": "A vault being opened, and wallets' alerts",
  "tower.*": "Faults of the tower",
  "vault.*": "All else about vaults",
  "wallet.*": "All else about wallets",
  "block.*": "Every block",
};

async function add({ url, description }: Values, all: FormData): Promise<JSX.Element | string> {
  const body = { url, description, events: all.getAll("events") };
  const { kind, secret } = await call<WebhookView & { secret: string }>("POST", "webhooks", body);
  if (kind === "webhook") return <ShownOnce what="signing secret" text={secret} />;
  return "It is added. Now send it a test.";
}

async function test(id: number): Promise<string> {
  const { status, error } = await call<DeliveryView>("POST", `webhooks/${id}/simulate`);
  if (status === "delivered") return "The test was delivered.";
  throw new Error(`The test did not arrive: ${error}.`);
}

function actionsOf({ id, status, statusReason, editable, workspaceId }: WebhookView): JSX.Element {
  const active = status === "active";
  const change = { status: active ? "inactive" : "active" };
  const ask = active
    ? "Pause this channel? It would get no alerts until it is resumed."
    : status === "inactive" && statusReason
      ? `${statusReason}. Whoever reads it can answer your alerts. Resume it as your own?`
      : undefined;
  return (
    <>
      {(editable || workspaceId === null) && <Action act={() => test(id)}>Send a test</Action>}
      {editable && (
        <>
          <Action ask={ask} act={async () => void (await call("PATCH", `webhooks/${id}`, change))}>
            {active ? "Pause" : "Resume"}
          </Action>
          <Action
            ask="Delete this channel and its deliveries? It would get no more alerts."
            act={async () => void (await call("DELETE", `webhooks/${id}`))}
          >
            Delete
          </Action>
        </>
      )}
    </>
  );
}

export function Channels({ me, overview }: PageProps): JSX.Element {
  const channels = useList<WebhookView>("webhooks?limit=50", "webhooks");
  const admin = me.role === "admin";
  const hint = (
    <>
      <code>ntfy://topic</code>, <code>telegram://bot-token/chat-id</code>, a webhook's{" "}
      <code>https://</code> URL, or <code>mailto:address</code>
      {overview?.mail ? "." : " once the tower has an --smtp-url."}
    </>
  );
  return (
    <>
      <Card title="This device">
        {admin ? (
          <ThisDevice test={test} />
        ) : (
          <p>Only an admin can have this workspace's alerts ring a device.</p>
        )}
      </Card>
      <Card title="Where alerts go">
        <Table
          list={channels}
          empty={`There is no channel yet. ${admin ? "Add one below" : "Ask an admin to add one"} that a thief with your phone could not read.`}
          keyOf={({ id }) => id}
          columns={{
            Channel: ({ url, description, workspaceId, createdBy }) => (
              <>
                <bdi>{workspaceId === null ? "From --notify" : description}</bdi>
                <code class="line">{url}</code>
                {createdBy && <small class="line words">Made by {createdBy}</small>}
              </>
            ),
            State: stateOf,
            Events: ({ events, walletAddress, format }) => (
              <>
                {events.join(", ")}
                {walletAddress && <code class="line">{walletAddress}</code>}
                {format && <small class="line">In the format “{format}”. It gets no alerts.</small>}
              </>
            ),
            "Last delivery": ({ lastDeliveredAt }) => <When at={lastDeliveredAt} />,
          }}
          actions={admin ? actionsOf : undefined}
        />
      </Card>
      {admin && (
        <Card title="Add a channel">
          <Form submit="Add it" send={add}>
            <Field label="URL" name="url" hint={hint} required />
            <Field label="Description" name="description" />
            <Choices
              label="Tell it of"
              name="events"
              options={EVENTS}
              chosen={["vault.triggered", "tower.*"]}
            />
          </Form>
        </Card>
      )}
    </>
  );
}
