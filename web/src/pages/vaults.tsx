import { Fragment, type JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { wordsOf } from "../format.ts";
import { Card } from "../parts/basics.tsx";
import { CheckList, Checks, ProtectionBadge, useChecks } from "../parts/checks.tsx";
import { Action, Field, Form, named, type Values } from "../parts/forms.tsx";
import { mayDecide } from "../parts/rescue.tsx";
import { List } from "../parts/table.tsx";
import type { Me, VaultCard } from "../types.ts";
import type { PageProps } from "./page.ts";

async function add({ name, network, outpoints, triggerTxIds }: Values): Promise<JSX.Element> {
  if (!outpoints && !triggerTxIds) throw new Error("Give its coins, its triggers, or both.");
  const keys = { outpoints: wordsOf(outpoints), triggerTxIds: wordsOf(triggerTxIds) };
  await call("POST", "vaults", { name, network, ...keys });
  return <p class="notice plain">It is added. Its card above shows whether it is protected.</p>;
}

function Controls({ vault, me }: { vault: VaultCard; me: Me }): JSX.Element {
  const { id, name, vaultIds, removableIds, isBeingOpened, lacksCoin, mayBePutAway } = vault;
  async function remove(): Promise<undefined> {
    for (const one of removableIds) await call("DELETE", `vaults/${one}`);
  }
  const question = [
    isBeingOpened && `“${name}” is being opened right now.`,
    `Stop watching “${name}”?`,
    removableIds.length < vaultIds.length
      ? "Only what its phones or its rescue registered would still ring."
      : "A theft from it would ring nobody. An unanswered alert goes on reminding.",
  ];
  return (
    <>
      {lacksCoin && mayDecide(me, vault.workspaceId ?? me.workspaceId) && (
        <details>
          <summary>Give its coin</summary>
          <Form
            submit="Check and watch it"
            send={async (values) => void (await call("POST", `vaults/${id}/coin`, values))}
          >
            <Field
              label="The vault's coin"
              name="outpoint"
              hint="As txid:vout. It is the output that the triggers spend."
              required
            />
          </Form>
        </details>
      )}
      {me.role === "admin" && (removableIds.length > 0 || mayBePutAway) && (
        <div class="actions">
          {mayBePutAway ? (
            <Action act={async () => void (await call("POST", `vaults/${id}/put-away`))}>
              Put it away
            </Action>
          ) : (
            <Action ask={question.filter(Boolean).join(" ")} act={remove}>
              Stop watching
            </Action>
          )}
        </div>
      )}
    </>
  );
}

function Vault({ vault, me }: { vault: VaultCard; me: Me }): JSX.Element {
  const { id, name, network, workspaceId, facts, checks } = vault;
  const isOthers = workspaceId !== null && workspaceId !== me.workspaceId;
  return (
    <article class="card alert">
      <header>
        <h2>
          <bdi>{name}</bdi>
        </h2>
        <ProtectionBadge about={`vault:${id}`} />
      </header>
      <dl>
        <dt>Network</dt>
        <dd>
          {network}
          {isOthers && `, in workspace ${workspaceId}`}
        </dd>
        {facts.map(({ label, value, isCode, page }) => (
          <Fragment key={label + value}>
            <dt>{label}</dt>
            <dd class="words lines">
              {isCode ? <code>{value}</code> : page ? <a href={`#${page}`}>{value}</a> : value}
            </dd>
          </Fragment>
        ))}
      </dl>
      <Checks checks={checks} />
      <Controls vault={vault} me={me} />
    </article>
  );
}

export function Vaults({ me, overview }: PageProps): JSX.Element {
  const vaults = useList<VaultCard>("protection/vaults?limit=20", "vaults");
  const empty = (
    <>
      No vault is watched. <a href="#overview">Connect the Rewind app</a>, or{" "}
      {me.role === "viewer" ? "ask an admin to add one" : "add one below"}.
    </>
  );
  return (
    <>
      <CheckList checks={useChecks("vaults")} />
      <List list={vaults} empty={empty}>
        {(rows) => rows.map((vault) => <Vault key={vault.id} vault={vault} me={me} />)}
      </List>
      {me.role !== "viewer" && overview && (
        <Card title="Add a vault">
          <Form submit="Watch it" send={add}>
            <Field label="Name" name="name" required />
            <Field label="Network" name="network" options={named(overview.networks)} />
            <Field
              label="Coins"
              name="outpoints"
              lines={2}
              hint="Each as txid:vout, one to a line. Any spend of one rings: at once with a node, peers or an Electrum server, and otherwise when it is mined."
            />
            <Field
              label="Trigger transactions"
              name="triggerTxIds"
              lines={2}
              hint="The txids that would open the vault. Give these, coins, or both."
            />
          </Form>
        </Card>
      )}
    </>
  );
}
