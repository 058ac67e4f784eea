import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted, sats } from "../format.ts";
import { When } from "../parts/basics.tsx";
import { Checks, ProtectionBadge, useChecks } from "../parts/checks.tsx";
import { Action } from "../parts/forms.tsx";
import { Outline } from "../parts/outline.tsx";
import { mayDecide } from "../parts/rescue.tsx";
import { List } from "../parts/table.tsx";
import type { Me, TreeView } from "../types.ts";
import type { PageProps } from "./page.ts";

const STATES = { armed: "Armed", pushing: "Pushing to cold", secured: "Nothing left to push" };

const PLACES = {
  vault: "vaulted",
  shard: "in shards",
  cold: "sent to cold",
  spent: "spent as announced",
  lost: "lost",
};

const MOST_ANNOUNCED = 5;

function Controls({ tree, me }: { tree: TreeView; me: Me }): JSX.Element {
  const { id, name, status, announced, balances } = tree;
  const left = BigInt(balances.vault) + BigInt(balances.shard);
  const request = (method: string, route: string, body?: object) => async () =>
    void (await call(method, `trees/${id}${route}`, body));
  return (
    <div class="actions">
      {status === "armed" && (
        <Action
          kind="danger"
          ask={`Send all that is left, ${sats(String(left))}, to your cold address ${tree.coldAddress} now? This cannot be called back.`}
          act={request("POST", "/push", { confirm: true })}
        >
          Push to cold now
        </Action>
      )}
      {status === "armed" && announced.length > 0 && (
        <Action
          ask="Take the announcements back? If one of those transactions is sent after all, the whole vault goes to cold."
          act={request("DELETE", "/announce")}
        >
          Take the announcements back
        </Action>
      )}
      {me.role === "admin" && (
        <Action
          ask={
            status === "pushing"
              ? `“${name}” is being pushed to cold right now. If you disarm it, Belfry stops, and a thief could take what is left. Disarm it all the same?`
              : `Disarm “${name}”? Belfry would no longer guard it. An unanswered alert goes on reminding.`
          }
          act={request("DELETE", "")}
        >
          Disarm
        </Action>
      )}
    </div>
  );
}

function TreeCard({ tree, me }: { tree: TreeView; me: Me }): JSX.Element {
  const { name, network, status, cause, balances, shards, delay, step } = tree;
  const about = `vault:${tree.vaultId}`;
  const checks = useChecks(about);
  const warnings = tree.warnings.filter(
    (one) => !checks.some(({ reason }) => reason.includes(one)),
  );
  const amounts = { ...balances, spent: String(BigInt(balances.spent) - BigInt(balances.lost)) };
  const places = Object.entries(PLACES).flatMap(([place, words]) => {
    const amount = amounts[place as keyof typeof PLACES];
    return amount === "0" ? [] : `${sats(amount)} ${words}`;
  });
  return (
    <article class="card alert">
      <header>
        <h2>
          <bdi>{name}</bdi>
        </h2>
        <ProtectionBadge about={about} well="Guarded" />
      </header>
      <Checks checks={checks} />
      {warnings.map((warning) => (
        <p key={warning} class="notice warn">
          {warning}
        </p>
      ))}
      {status === "armed" &&
        tree.announced.slice(0, MOST_ANNOUNCED).map(({ txid, step, until }) => (
          <p key={txid} class="notice warn">
            Announced, and so left alone: <code>{step ?? txid}</code>
            {until && (
              <>
                , until <When at={until} />
              </>
            )}
          </p>
        ))}
      <dl>
        <dt>State</dt>
        <dd>{STATES[status]}</dd>
        <dt>Coins</dt>
        <dd>
          {places.join(", ")}, on {network}
        </dd>
        <dt>Shards</dt>
        <dd>
          {shards}, ripe after {counted(delay, "block")} and then one every {counted(step, "block")}
        </dd>
        <dt>Cold address</dt>
        <dd>
          <code>{tree.coldAddress}</code>
        </dd>
        <dt>Budget</dt>
        <dd>{sats(tree.budget)} for each shard, from the fee wallet</dd>
        {cause && (
          <>
            <dt>Set off by</dt>
            <dd>
              <code>{cause}</code>
            </dd>
          </>
        )}
      </dl>
      {mayDecide(me, tree.workspaceId) && <Controls tree={tree} me={me} />}
      <Outline nodes={tree.outline} />
    </article>
  );
}

export function Trees({ me }: PageProps): JSX.Element {
  const trees = useList<TreeView>("trees?limit=5", "trees");
  const empty =
    "No sharded vault is guarded. Make one with “belfry vault init”, and add it with “belfry vault watch”.";
  return (
    <List list={trees} empty={empty}>
      {(rows) => rows.map((tree) => <TreeCard key={tree.id} tree={tree} me={me} />)}
    </List>
  );
}
