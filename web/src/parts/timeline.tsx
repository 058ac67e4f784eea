import type { JSX } from "preact";
import type { AlertStory } from "../types.ts";
import { When } from "./basics.tsx";

/** A long race has a step for each block. */
const SHOWN = 12;

function Steps({ events }: { events: AlertStory["timeline"] }): JSX.Element {
  return (
    <ol class="timeline" aria-label="Timeline">
      {events.map(({ id, at, title, data }) => (
        <li key={id}>
          <When at={at} />
          {title}
          {typeof data.feeRate === "number" && `: ${data.feeRate} sat/vB`}
          {typeof data.reason === "string" && <small class="line">{data.reason}</small>}
        </li>
      ))}
    </ol>
  );
}

export function Timeline({ events }: { events: AlertStory["timeline"] }): JSX.Element {
  const earlier = events.slice(0, -SHOWN);
  return (
    <>
      {earlier.length > 0 && (
        <details>
          <summary>Earlier steps</summary>
          <Steps events={earlier} />
        </details>
      )}
      <Steps events={events.slice(-SHOWN)} />
    </>
  );
}
