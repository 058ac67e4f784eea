import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted } from "../format.ts";
import { Badge, Card, When } from "../parts/basics.tsx";
import { Checks, ProtectionBadge, useChecks } from "../parts/checks.tsx";
import { FileDrop } from "../parts/drop.tsx";
import { Action, Field, Form, review, type Values } from "../parts/forms.tsx";
import { mayDecide, Race, STATES } from "../parts/rescue.tsx";
import { Sharing } from "../parts/sharing.tsx";
import { List } from "../parts/table.tsx";
import { Timeline } from "../parts/timeline.tsx";
import type { Me, RescueView } from "../types.ts";
import type { PageProps } from "./page.ts";

const POLICIES = {
  deadline: "After a third of the delay, unless I stand it down",
  immediate: "At once",
  manual: "Only when I send it",
};

async function arm({ file: _, ...terms }: Values, all: FormData): Promise<JSX.Element> {
  const query = new URLSearchParams(terms as Record<string, string>);
  const { destinations, checks, withdrawalNotice } = await call<RescueView>(
    "POST",
    `rescues?${query}`,
    all.get("file") as File,
  );
  const addresses = destinations.map(({ address, script }) => address ?? script).join(" and ");
  const faults = checks.filter(({ state }) => state !== "ok");
  const hasFailed = faults.some(({ state }) => state === "failed");
  return (
    <div class={`notice words ${hasFailed ? "bad" : faults.length > 0 ? "warn" : "plain"}`}>
      <strong>
        {hasFailed ? "It is stored and watched, but it would not work." : "It is armed."}
      </strong>{" "}
      Check that {addresses} is your own cold address.
      {faults.map(({ reason }) => (
        <p key={reason}>{reason}</p>
      ))}
      {withdrawalNotice && <p>{withdrawalNotice}</p>}
    </div>
  );
}

function span({ min, max }: { min: string | number; max: string | number }): string {
  return [...new Set([min, max])].map((end) => Number(end).toLocaleString()).join(" to ");
}

function whenItGoes({ policy, waitBlocks }: RescueView): string {
  if (policy !== "deadline") return POLICIES[policy];
  return waitBlocks > 0 ? `After ${counted(waitBlocks, "block")}, unless stood down` : "At once";
}

function Controls({ rescue, me }: { rescue: RescueView; me: Me }): JSX.Element {
  const { id, name, status, standDownUntil, anchored } = rescue;
  const request = (method: string, route: string, body?: object) => async () =>
    void (await call(method, `rescues/${id}${route}`, body));
  const quiet = status === "armed" || status === "dormant";
  const isOpening = ["waiting", "stood-down", "racing"].includes(status);
  async function changeTerms(terms: Values): Promise<undefined> {
    if (isOpening)
      review(
        "This vault is being opened. With new terms, its rescue may go at once, or too late. Change them?",
      );
    await request("PATCH", "", terms)();
  }
  const disarming = isOpening
    ? `“${name}” is being opened right now. If you disarm it, Belfry stops its rescue, and a thief could take the coins. Disarm it all the same?`
    : `Disarm “${name}”? Belfry would no longer rescue it. An unanswered alert goes on reminding.`;
  return (
    <>
      <div class="actions">
        {standDownUntil && (
          <Action
            ask="Take the stand-down back? Any opening would then be rescued to your cold address, even your own."
            act={request("DELETE", "/stand-down")}
          >
            Take the stand-down back
          </Action>
        )}
        {quiet && !standDownUntil && (
          <Action
            ask="The first opening in the next 24 hours will not be rescued, whoever makes it. Go on?"
            act={request("POST", "/stand-down", { hours: 24 })}
          >
            I am about to open it
          </Action>
        )}
        {me.role === "admin" && (
          <Action ask={disarming} act={request("DELETE", "")}>
            Disarm
          </Action>
        )}
      </div>
      {me.role === "admin" && (
        <details>
          <summary>Change its terms</summary>
          <Form submit="Change them" send={changeTerms}>
            <Field label="New policy" name="policy" options={{ "": "As it is", ...POLICIES }} />
            <Field label="New wait in blocks" name="waitBlocks" type="number" />
            {anchored && <Field label="New budget in sats" name="budget" type="number" />}
          </Form>
        </details>
      )}
    </>
  );
}

function RescueCard({ rescue, me }: { rescue: RescueView; me: Me }): JSX.Element {
  const { id, name, network, status, opening, standDownUntil, workspaceId } = rescue;
  const about = `vault:${rescue.vaultId}`;
  const known = useChecks(about);
  const mayShare = me.owner && me.role === "admin" && mayDecide(me, workspaceId);
  const checks = known.length > 0 ? known : rescue.checks;
  const warnings = rescue.warnings.filter(
    (one) => !checks.some(({ reason }) => reason.includes(one)),
  );
  return (
    <article class="card alert">
      <header>
        <h2>
          <bdi>{name}</bdi>
        </h2>
        {status === "armed" ? (
          <ProtectionBadge about={about} well="Armed" />
        ) : (
          <Badge tone={STATES[status][0]}>{STATES[status][1]}</Badge>
        )}
      </header>
      {opening && (
        <Race
          remark={{ ...opening, rescueId: id }}
          alertId={opening.alertId}
          me={me}
          workspaceId={workspaceId}
          mayShare={mayShare}
        />
      )}
      {standDownUntil && (
        <p class="notice warn">
          The first opening before <When at={standDownUntil} /> will not be rescued.
        </p>
      )}
      {warnings.map((warning) => (
        <p key={warning} class="notice warn">
          {warning}
        </p>
      ))}
      <dl>
        <dt>Pays</dt>
        <dd>
          {rescue.destinations.map(({ address, script }) => (
            <code key={script} class="line">
              {address ?? script}
            </code>
          ))}
        </dd>
        <dt>Amount</dt>
        <dd>
          {span(rescue.amount)} sats, on {network}
        </dd>
        <dt>Fee</dt>
        <dd>
          {span(rescue.fee)} sats ({span(rescue.feeRate)} sat/vB)
          {rescue.anchored &&
            `, and up to ${counted(Number(rescue.budget), "sat")} from the fee wallet`}
        </dd>
        <dt>Ceiling</dt>
        <dd>
          {rescue.feeCeiling === null
            ? "Not known"
            : `${rescue.feeCeiling.toLocaleString()} sat/vB`}
        </dd>
        <dt>Delay</dt>
        <dd>{counted(rescue.lockBlocks, "block")}</dd>
        <dt>It goes</dt>
        <dd>{whenItGoes(rescue)}</dd>
      </dl>
      {status === "armed" && <Checks checks={checks} />}
      {status === "armed" && rescue.withdrawalNotice && (
        <p class="muted">
          If you open this vault yourself, Belfry sweeps it to cold too, unless you stand the rescue
          down.
        </p>
      )}
      {!opening && <Sharing rescueId={id} mayShare={mayShare} />}
      {opening && <Timeline events={opening.timeline} />}
      {mayDecide(me, workspaceId) && <Controls rescue={rescue} me={me} />}
    </article>
  );
}

export function Rescues({ me }: PageProps): JSX.Element {
  const rescues = useList<RescueView>("rescues?limit=20", "rescues");
  const next = me.role === "viewer" ? "give it to an admin" : "add it below";
  const empty = `No rescue is armed, so a theft would only ring. In the Rewind app, press Delegate on a vault to export its file, and ${next}.`;
  return (
    <>
      <List list={rescues} empty={empty}>
        {(rows) => rows.map((rescue) => <RescueCard key={rescue.id} rescue={rescue} me={me} />)}
      </List>
      {me.role !== "viewer" && (
        <Card title="Arm a rescue">
          <Form submit="Arm it" send={arm}>
            <FileDrop
              label="Rescue file"
              name="file"
              hint="Drop it anywhere on this page. It can only send the coins to your cold address."
            />
            <Field label="Name" name="name" />
            <Field label="When it goes" name="policy" options={POLICIES} />
            <Field
              label="Delay in blocks"
              name="lockBlocks"
              type="number"
              hint="Only if Belfry cannot read it from the file."
            />
          </Form>
        </Card>
      )}
    </>
  );
}
