import type { JSX } from "preact";
import { call } from "../api.ts";
import { useData } from "../data.ts";
import type { DrillView, Me } from "../types.ts";
import { Card, When } from "./basics.tsx";
import { CheckList } from "./checks.tsx";
import { Choices, Form, type Values } from "./forms.tsx";

async function run({ phones }: Values): Promise<undefined> {
  let drill = await call<DrillView>("POST", "drills", { phones: Boolean(phones) });
  while (drill.status === "running") {
    await new Promise((resolve) => setTimeout(resolve, 400));
    drill = await call<DrillView>("GET", `drills/${drill.id}`);
  }
}

function Report({ drill }: { drill: DrillView }): JSX.Element {
  const { status, checks, startedAt, answeredAt } = drill;
  if (status === "running") return <p class="notice plain">A drill is under way.</p>;
  const hasWarnings = checks.some(({ state }) => state === "warning");
  const tone = status === "failed" ? "bad" : hasWarnings ? "warn" : "good";
  return (
    <div aria-live="polite">
      <p class={`notice ${tone}`}>
        The drill of <When at={startedAt} /> {status}
        {tone === "warn" && ", with warnings"}.
        {answeredAt !== null && " Someone answered its link."}
      </p>
      <CheckList
        checks={checks.filter(({ state, took }) => state === "failed" || took !== undefined)}
      />
    </div>
  );
}

export function Drill({ me }: { me: Me }): JSX.Element {
  const { data, error } = useData<{ drill: DrillView | null }>("drills/latest");
  return (
    <Card title="Drill">
      <p class="muted">
        A drill makes every check afresh, and sends a marked message to each channel, the way that
        an alert would go. It raises no alert and broadcasts nothing.
      </p>
      {data?.drill && !error && <Report drill={data.drill} />}
      {me.role === "admin" && (
        <Form submit="Run a drill" send={run}>
          {me.owner && me.workspaceId === me.workspaces[0]?.id && (
            <Choices label="Phones" name="phones" options={{ yes: "Push to them too" }} />
          )}
        </Form>
      )}
    </Card>
  );
}
