import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import type { Me, WarningView } from "../types.ts";
import { Badge, When } from "./basics.tsx";
import { Action } from "./forms.tsx";

/** The warnings that still hold and await an answer, such as that a rescue is in danger. */
export function Warnings({ me }: { me: Me }): JSX.Element {
  const { data } = useList<WarningView>("warnings", "warnings");
  return (
    <>
      {data?.map(({ id, title, body, at }) => (
        <article key={id} class="card alert open">
          <header>
            <h2>{title}</h2>
            <Badge tone="bad">Unanswered</Badge>
          </header>
          {body.split("\n\n").map((paragraph) => (
            <p key={paragraph}>{paragraph}</p>
          ))}
          <p class="muted">
            Detected <When at={at} />
          </p>
          {me.role !== "viewer" && (
            <Action act={async () => void (await call("POST", `warnings/${id}/acknowledge`))}>
              Stop reminding
            </Action>
          )}
        </article>
      ))}
    </>
  );
}
