import type { JSX } from "preact";
import { call } from "../api.ts";
import { counted, roughly, sats } from "../format.ts";
import type { Tone } from "../protection.ts";
import type { Me, Remark, RescueView } from "../types.ts";
import { Action, Field, Form, review, type Values } from "./forms.tsx";
import { Sharing } from "./sharing.tsx";

export const STATES: Record<Remark["state"], [Tone, string]> = {
  waiting: ["bad", "Being opened"],
  "stood-down": ["warn", "Stood down"],
  racing: ["warn", "Rescuing"],
  dormant: ["warn", "Opening gone"],
  rescued: ["good", "Rescued"],
  released: ["plain", "Withdrawn"],
  lost: ["bad", "Lost"],
};

function Count({
  label,
  blocks,
  time,
}: {
  label: string;
  blocks: number;
  time: number;
}): JSX.Element {
  return (
    <p>
      {label}
      <strong>{blocks === 0 ? "Now" : counted(blocks, "block")}</strong>
      {blocks > 0 && `about ${roughly(time)}`}
    </p>
  );
}

function RaiseBudget({ rescueId, budget: now }: { rescueId: number; budget: string }): JSX.Element {
  async function send({ budget }: Values): Promise<string> {
    review(
      `Let the fee wallet pay up to ${sats(budget ?? 0)} for this rescue? What is paid is gone.`,
    );
    await call("PATCH", `rescues/${rescueId}`, { budget });
    return "The budget is changed.";
  }
  return (
    <Form submit="Raise the budget" send={send}>
      <Field
        label="New budget in sats"
        name="budget"
        type="number"
        hint={`Now ${sats(now)}. The fee wallet has to hold as much.`}
        required
      />
    </Form>
  );
}

interface RaceProps {
  remark: Remark;
  alertId: number;
  me: Me;
  /** The rescue's. */
  workspaceId: number | null;
  mayShare?: boolean;
}

export const mayDecide = (me: Me, workspaceId: number | null): boolean =>
  me.role !== "viewer" && me.workspaceId === workspaceId;

/** How an opening's rescue stands, and what a person can do about it. */
export function Race({
  remark,
  alertId,
  me,
  workspaceId,
  mayShare = false,
}: RaceProps): JSX.Element {
  const theirs = mayDecide(me, workspaceId);
  const { rescueId, state, summary, danger, blocksUntilRescue, blocksUntilTheft } = remark;
  const countsDown = state === "waiting" && blocksUntilRescue !== null;
  const order = (method: string, route: string, body?: object) => async () =>
    void (await call(method, `rescues/${rescueId}/${route}`, body));
  async function rescueNow(): Promise<undefined> {
    const { name, destinations } = await call<RescueView>("GET", `rescues/${rescueId}`);
    const cold = destinations.map(({ address, script }) => address ?? script).join(" and ");
    review(
      `Send all the coins of this opening of “${name}” to your cold address ${cold} now? This cannot be called back.`,
    );
    return order("POST", "broadcast", { confirm: true, alertId })();
  }
  return (
    <div class="race">
      {!countsDown && <p class={`notice ${STATES[state][0]}`}>{summary}</p>}
      {danger && <p class="notice bad">{danger}</p>}
      {danger && remark.budget && theirs && me.role === "admin" && (
        <RaiseBudget rescueId={rescueId} budget={remark.budget} />
      )}
      {blocksUntilTheft !== null && state !== "dormant" && (
        <div class="countdown">
          {countsDown && (
            <Count
              label="The rescue goes in"
              blocks={blocksUntilRescue}
              time={remark.timeUntilRescue ?? 0}
            />
          )}
          <Count
            label="A thief can spend in"
            blocks={blocksUntilTheft}
            time={remark.timeUntilTheft ?? 0}
          />
        </div>
      )}
      {theirs && (state === "waiting" || state === "stood-down") && (
        <div class="actions">
          <Action kind="danger" act={rescueNow}>
            Rescue now
          </Action>
          {state === "waiting" ? (
            <Action
              ask="Did you open this vault yourself? Belfry will then let the coins go, and say so on every channel."
              act={order("POST", "stand-down", { alertId })}
            >
              It was me: stand down
            </Action>
          ) : (
            <Action
              ask="Take the stand-down back? The vault is being opened, so if the rescue's time has come, the coins go to your cold address at once. That cannot be called back."
              act={order("DELETE", "stand-down")}
            >
              Take the stand-down back
            </Action>
          )}
        </div>
      )}
      {theirs && <Sharing rescueId={rescueId} mayShare={mayShare} />}
    </div>
  );
}
