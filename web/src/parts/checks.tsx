import type { JSX } from "preact";
import { useContext } from "preact/hooks";
import { counted, roughly } from "../format.ts";
import { Protection, TONES } from "../protection.ts";
import type { CheckView } from "../types.ts";
import { Badge } from "./basics.tsx";

const STATES = { ok: "Passed", warning: "Warning", failed: "Failed" };

/** A thing's badge, as the tower gives it. `well` replaces its words while every check passes. */
export function ProtectionBadge({ about, well }: { about: string; well?: string }): JSX.Element {
  const { data, error } = useContext(Protection);
  const badge = data?.badges[about];
  if (error) return <Badge tone="bad">Unknown</Badge>;
  if (!badge) return <Badge tone="plain">{data ? "Not checked" : "Checking…"}</Badge>;
  return <Badge tone={TONES[badge.state]}>{(badge.state === "ok" && well) || badge.label}</Badge>;
}

/** The checks of one thing. */
export function useChecks(about: string): CheckView[] {
  return useContext(Protection).data?.checks.filter((check) => check.about === about) ?? [];
}

export function CheckList({ checks }: { checks: CheckView[] }): JSX.Element | null {
  if (checks.length === 0) return null;
  return (
    <ul class="checks">
      {checks.map(({ subject, state, reason, remedy, took }) => (
        <li key={subject + reason}>
          <Badge tone={TONES[state]}>{STATES[state]}</Badge>
          <div class="words">
            <strong>
              <bdi>{subject}</bdi>
            </strong>{" "}
            {reason}
            {took !== undefined && <span class="muted"> That took {roughly(took)}.</span>}
            {remedy && <small class="line">{remedy}</small>}
          </div>
        </li>
      ))}
    </ul>
  );
}

/** Those that have passed are folded away, and are not shown while the tower does not answer. */
export function Checks({ checks }: { checks: CheckView[] }): JSX.Element {
  const passed = useContext(Protection).error ? [] : checks.filter(({ state }) => state === "ok");
  return (
    <>
      <CheckList checks={checks.filter(({ state }) => state !== "ok")} />
      {passed.length > 0 && (
        <details>
          <summary>{counted(passed.length, "check")} passed</summary>
          <CheckList checks={passed} />
        </details>
      )}
    </>
  );
}
