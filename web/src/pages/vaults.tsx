import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted, wordsOf } from "../format.ts";
import { Badge, Card, When } from "../parts/basics.tsx";
import { Action, Field, Form, named, type Values } from "../parts/forms.tsx";
import { Table } from "../parts/table.tsx";
import type { VaultView } from "../types.ts";
import type { PageProps } from "./page.ts";

const STATES = {
  watching: <Badge tone="good">Watching</Badge>,
  triggered: <Badge tone="bad">Being opened</Badge>,
  acknowledged: <Badge tone="warn">Opened, acknowledged</Badge>,
};

function State({ status, limits }: Pick<VaultView, "status" | "limits">): JSX.Element {
  if (status !== "watching" || limits.length === 0) return STATES[status];
  return (
    <div>
      <Badge tone="warn">Watching, with limits</Badge>
      {limits.map((limit) => (
        <p key={limit} class="muted">
          {limit}
        </p>
      ))}
    </div>
  );
}

function watched({ outpoints, triggerCount }: VaultView): string {
  const coins = outpoints.length > 0 && counted(outpoints.length, "coin");
  return [coins, triggerCount > 0 && counted(triggerCount, "trigger")].filter(Boolean).join(", ");
}

async function add({ name, network, outpoints, triggerTxIds }: Values): Promise<string> {
  const keys = { outpoints: wordsOf(outpoints), triggerTxIds: wordsOf(triggerTxIds) };
  await call("POST", "vaults", { name, network, ...keys });
  return "The vault is being watched.";
}

export function Vaults({ me, overview }: PageProps): JSX.Element {
  const vaults = useList<VaultView>("vaults?limit=50", "vaults");
  const origin = ({ workspaceId }: VaultView): string => {
    if (workspaceId === null) return "Rewind app";
    return workspaceId === me.workspaceId ? "This workspace" : `Workspace ${workspaceId}`;
  };
  const removal = ({ id, name, workspaceId }: VaultView): JSX.Element | false =>
    workspaceId === me.workspaceId && (
      <Action
        ask={`Stop watching “${name}”? A theft from it would ring nobody. An unanswered alert goes on reminding.`}
        act={async () => void (await call("DELETE", `vaults/${id}`))}
      >
        Stop watching
      </Action>
    );
  return (
    <>
      <Card title="Watched">
        <Table
          list={vaults}
          empty={
            <>
              No vault is watched. <a href="#overview">Connect the Rewind app</a>, or{" "}
              {me.role === "viewer" ? "ask an admin to add one" : "add one below"}.
            </>
          }
          keyOf={({ id }) => id}
          columns={{
            Name: ({ name }) => <bdi>{name}</bdi>,
            State: ({ status, network, limits }) =>
              overview?.unwatchedNetworks.includes(network) ? (
                <Badge tone="bad">Its network is off</Badge>
              ) : (
                <State status={status} limits={limits} />
              ),
            Network: ({ network }) => network,
            Watches: watched,
            From: origin,
            Added: ({ createdAt }) => <When at={createdAt} />,
          }}
          actions={me.role === "admin" ? removal : undefined}
        />
      </Card>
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
