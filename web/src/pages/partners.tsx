import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted, sats } from "../format.ts";
import { Badge, Card, Copyable, Problem, When } from "../parts/basics.tsx";
import { Checks, useChecks } from "../parts/checks.tsx";
import { Action, Field, Form, named, type Values } from "../parts/forms.tsx";
import { Copy } from "../parts/sharing.tsx";
import { List } from "../parts/table.tsx";
import type { PartnerView } from "../types.ts";

const CHANNEL_HINT =
  "Such as ntfy://a-topic-for-this-partner. Left empty, it gets the channels that carry your alerts, and could read those.";

const wishesOf = ({ name, notify }: Values) => ({ name, notify: notify && [notify] });

async function invite(values: Values): Promise<JSX.Element> {
  const { line } = await call<{ line: string }>("POST", "partners/invitations", wishesOf(values));
  return (
    <div class="notice good">
      Send this line to the other tower's owner. It works once, within a day.
      <Copyable text={line} />
    </div>
  );
}

async function add(values: Values): Promise<string> {
  await call("POST", "partners", { line: values.line, ...wishesOf(values) });
  return "The towers are paired. Share a rescue on the Rescues page.";
}

const amounts = (all: PartnerView["allowances"]): string =>
  all.map(({ network, remaining }) => `${sats(remaining)} on ${network}`).join(", ") ||
  "Not known yet";

function Settings({ partner }: { partner: PartnerView }): JSX.Element {
  const { id, account, allowances } = partner;
  async function save({ remaining, network, storageMb, url, ...rest }: Values): Promise<string> {
    if (remaining)
      await call("PUT", "fee-wallet/allowances", { email: account, network, remaining });
    await call("PATCH", `partners/${id}`, {
      ...wishesOf(rest),
      url,
      storageMb: storageMb && Number(storageMb),
    });
    return "It is changed.";
  }
  return (
    <details>
      <summary>Change its allowance or settings</summary>
      <Form submit="Change it" send={save}>
        <Field
          label="Allowance in sats"
          name="remaining"
          type="number"
          hint="What its rescues may spend from your fee wallet. What you leave empty stays as it is."
        />
        <Field
          label="On the network"
          name="network"
          options={named(allowances.map(({ network }) => network))}
        />
        <Field
          label="New channel"
          name="notify"
          hint="Where it may ring you, in place of those that it has."
        />
        <Field label="New URL" name="url" />
        <Field label="Storage in MB" name="storageMb" type="number" />
      </Form>
    </details>
  );
}

function Standing({ partner: { state, fault, error } }: { partner: PartnerView }): JSX.Element {
  if (state !== "active")
    return <Badge tone="warn">{state === "invited" ? "Invited" : "Ending"}</Badge>;
  if (fault) return <Badge tone="bad">{fault === "silent" ? "Silent" : "Blind"}</Badge>;
  return <Badge tone={error ? "warn" : "plain"}>{error ? "Out of reach" : "Paired"}</Badge>;
}

const ENDINGS: Record<PartnerView["state"], [question: string | undefined, button: string]> = {
  invited: [undefined, "Withdraw the invitation"],
  active: [
    "End it? Neither tower would rescue the other's vaults, or watch the other, any more.",
    "End the partnership",
  ],
  ending: [
    "It may still hold your rescues, and you would lose their stand-down links. Forget it all the same?",
    "Forget it",
  ],
};

function PartnerCard({ partner }: { partner: PartnerView }): JSX.Element {
  const { id, name, state, url, error, held, copies } = partner;
  const checks = useChecks(`partner:${id}`);
  const [question, button] = ENDINGS[state];
  return (
    <article class="card alert">
      <header>
        <h2>
          <bdi>{name || "An invitation"}</bdi>
        </h2>
        <Standing partner={partner} />
      </header>
      {state === "invited" && (
        <p>
          Nobody has used it yet. It ends at <When at={partner.expiresAt} />.
        </p>
      )}
      {state === "ending" && (
        <p class="notice warn">It has not confirmed the end. Belfry keeps telling it.</p>
      )}
      {error && <Problem text={`The last request to it failed: ${error}.`} />}
      {state === "active" && (
        <dl>
          <dt>Tower</dt>
          <dd>
            <code>{url}</code>
          </dd>
          <dt>Last heard</dt>
          <dd>
            <When at={partner.heardAt} />
          </dd>
          <dt>Rings you on</dt>
          <dd>{partner.sharedChannels.join(", ") || "Nothing"}</dd>
          <dt>You hold</dt>
          <dd>
            {counted(held.copies, "sealed rescue")} of theirs, in {Math.ceil(held.bytes / 2 ** 20)}{" "}
            of {held.quota / 2 ** 20} MB
          </dd>
          <dt>You allow it</dt>
          <dd>{amounts(partner.allowances)}</dd>
          <dt>It allows you</dt>
          <dd>{amounts(partner.ourAllowances)}</dd>
        </dl>
      )}
      {copies.map((copy) => (
        <Copy key={`${copy.rescueId} ${copy.standDownLink}`} copy={copy} title={copy.name} />
      ))}
      {state === "active" && <Checks checks={checks} />}
      {state === "active" && <Settings partner={partner} />}
      <div class="actions">
        <Action ask={question} act={async () => void (await call("DELETE", `partners/${id}`))}>
          {button}
        </Action>
      </div>
    </article>
  );
}

export function Partners(): JSX.Element {
  const empty =
    "This tower has no partner, so a power cut would leave your vaults unguarded. A friend's tower can hold sealed copies of your rescues, and ring you when this one goes down.";
  return (
    <>
      <List list={useList<PartnerView>("partners", "partners")} empty={empty}>
        {(rows) => rows.map((partner) => <PartnerCard key={partner.id} partner={partner} />)}
      </List>
      <div class="pair">
        <Card title="Invite a partner">
          <Form submit="Make an invitation" send={invite}>
            <Field label="Their name" name="name" />
            <Field label="Where they may ring you" name="notify" hint={CHANNEL_HINT} />
          </Form>
        </Card>
        <Card title="Accept an invitation">
          <Form submit="Pair the towers" send={add}>
            <Field
              label="Their line"
              name="line"
              lines={2}
              hint="It begins with belfry-partner:"
              required
            />
            <Field label="Name" name="name" />
            <Field label="Where it may ring you" name="notify" hint={CHANNEL_HINT} />
          </Form>
        </Card>
      </div>
    </>
  );
}
