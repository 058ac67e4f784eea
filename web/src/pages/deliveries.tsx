import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { moment } from "../format.ts";
import { Badge, Card, When } from "../parts/basics.tsx";
import { Action } from "../parts/forms.tsx";
import { Table } from "../parts/table.tsx";
import type { DeliveryView } from "../types.ts";
import type { PageProps } from "./page.ts";

function resultOf({ status, error, nextAttemptAt }: DeliveryView): JSX.Element {
  if (status === "delivered") return <Badge tone="good">Delivered</Badge>;
  return (
    <>
      <Badge tone={nextAttemptAt ? "warn" : "bad"}>{nextAttemptAt ? "Retrying" : "Failed"}</Badge>{" "}
      {error}
      {nextAttemptAt && <small class="line">Next try: {moment(nextAttemptAt)}</small>}
    </>
  );
}

function replayOf({ id, simulation }: DeliveryView): JSX.Element | false {
  const replay = (): Promise<string> =>
    call("POST", `deliveries/${id}/replay`).then(() => "It is on its way again.");
  return !simulation && <Action act={replay}>Replay</Action>;
}

export function Deliveries({ me }: PageProps): JSX.Element {
  const [failed, setFailed] = useState(false);
  const path = `deliveries?limit=25${failed ? "&status=failed" : ""}`;
  const nothing = (
    <>
      Nothing has been sent yet. Send a test under <a href="#channels">Channels</a>.
    </>
  );
  return (
    <Card title="The last 30 days">
      <label class="choice">
        <input type="checkbox" checked={failed} onChange={() => setFailed(!failed)} />
        Only failures
      </label>
      <Table
        list={useList<DeliveryView>(path, "deliveries")}
        empty={failed ? "Nothing has failed." : nothing}
        keyOf={({ id }) => id}
        columns={{
          Message: ({ title, webhookUrl }) => (
            <>
              {title}
              <code class="line">{webhookUrl}</code>
            </>
          ),
          Result: resultOf,
          "Last try": ({ deliveredAt }) => <When at={deliveredAt} />,
        }}
        actions={me.role === "admin" ? replayOf : undefined}
      />
    </Card>
  );
}
