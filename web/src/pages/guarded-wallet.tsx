import type { JSX } from "preact";
import { call, download } from "../api.ts";
import { useData, useList } from "../data.ts";
import { Badge, Card, Copyable, Problem } from "../parts/basics.tsx";
import { ProtectionBadge } from "../parts/checks.tsx";
import { Action, Field, Form, named, type Values } from "../parts/forms.tsx";
import { Balances, Frozen, FrozenWorkspace } from "../parts/guard.tsx";
import { CoinsAndFees, Pay } from "../parts/pay.tsx";
import { Qr } from "../parts/qr.tsx";
import { Spends } from "../parts/spends.tsx";
import { Table } from "../parts/table.tsx";
import { UnprovenKey } from "../parts/test-signature.tsx";
import { WalletExport } from "../parts/wallet-export.tsx";
import type { AddressView, GuardedView, Me } from "../types.ts";

const HOLDERS = { user: "Yours", backup: "The backup", belfry: "Belfry's" };

export function stateOf({ walletId, state }: GuardedView): JSX.Element {
  if (state === "frozen") return <Badge tone="warn">Frozen</Badge>;
  return state === "ready" ? (
    <ProtectionBadge about={`wallet:${walletId}`} well="Guarded" />
  ) : (
    <Badge tone="plain">Being deployed</Badge>
  );
}

function Receive({ wallet, me }: { wallet: GuardedView; me: Me }): JSX.Element {
  const path = `guarded-wallets/${wallet.id}/addresses`;
  const list = useList<AddressView>(`${path}?limit=5`, "addresses");
  async function issue(values: Values): Promise<JSX.Element> {
    const { address } = await call<AddressView>("POST", path, values);
    return (
      <>
        <Qr text={address} label="The new address" />
        <Copyable text={address} />
      </>
    );
  }
  return (
    <Card title="Receive">
      <Table
        list={list}
        empty={
          wallet.kind === "safe" ? (
            <>
              Its Safe is deployed once the <a href="#gas">gas station</a> has ETH.
            </>
          ) : (
            "No address has been handed out."
          )
        }
        keyOf={({ address }) => address}
        columns={{
          Address: ({ address }) => <code>{address}</code>,
          Label: ({ label, type }) => <bdi>{label ?? type}</bdi>,
        }}
      />
      {wallet.kind === "bitcoin" && me.role !== "viewer" && (
        <Form submit="New address" send={issue}>
          {wallet.layout === "bitgo" && (
            <Field
              label="Type"
              name="type"
              options={named(["p2wsh", "p2tr", "p2shP2wsh", "p2sh"])}
            />
          )}
          <Field label="Label" name="label" />
        </Form>
      )}
    </Card>
  );
}

export function GuardedWallet({ id, me }: { id: string; me: Me }): JSX.Element {
  const path = `guarded-wallets/${id}`;
  const { data: wallet, error } = useData<GuardedView>(path);
  if (!wallet) return error ? <Problem text={error} /> : <p class="muted">Loading…</p>;
  const [mayAct, isAdmin] = [me.role !== "viewer", me.role === "admin"];
  const mayPay = mayAct && wallet.state !== "frozen";
  const rename = ({ name, group }: Values): Promise<string> =>
    call("PATCH", path, { name, group }).then(() => "It is renamed.");
  const freeze = async (): Promise<undefined> => void (await call("POST", `${path}/freeze`));
  return (
    <>
      <Card title={wallet.name}>
        <p>
          {stateOf(wallet)} On {wallet.network}. Any two of your key, the backup key and Belfry's
          can spend. <a href={`#wallets/${wallet.walletId}`}>History and alerts</a>
        </p>
        <FrozenWorkspace me={me} />
        {wallet.frozenAt !== null && (
          <Frozen {...{ me, path }} subject="This wallet" since={wallet.frozenAt} />
        )}
        {!wallet.isKeyProven && <UnprovenKey id={wallet.id} mayAct={mayAct} />}
        <Problem text={error ?? wallet.problem ?? undefined} />
        <Balances balances={wallet.balances ?? []} empty="Its balance is not known." />
        <div class="actions">
          <Action act={() => download(`${path}/recovery-sheet`, `recovery-sheet-${id}.json`)}>
            Save the recovery sheet
          </Action>
          {mayAct && wallet.frozenAt === null && (
            <Action
              kind="danger"
              ask="Freeze this wallet? Unfreezing takes approval or time."
              act={freeze}
            >
              Freeze
            </Action>
          )}
        </div>
        <small>
          Keep the sheet with each of your keys, before you pay the wallet. It is what lets you
          spend without this tower.
        </small>
        <details>
          <summary>The three public keys</summary>
          {Object.entries(HOLDERS).map(([holder, label]) => (
            <p key={holder}>
              {label}: <code>{wallet.keys[holder as keyof typeof HOLDERS]}</code>
            </p>
          ))}
        </details>
      </Card>
      <div class="pair">
        <Receive wallet={wallet} me={me} />
        {mayPay && <Pay wallet={wallet} />}
      </div>
      <Spends wallet={wallet} mayAct={mayAct} />
      {mayPay && wallet.kind === "bitcoin" && <CoinsAndFees wallet={wallet} />}
      <WalletExport wallet={wallet} />
      {isAdmin && (
        <Card title="Rename">
          <Form submit="Save" send={rename}>
            <Field label="Name" name="name" hint={`Now ${wallet.name}.`} />
            <Field label="Group" name="group" hint={`Now ${wallet.group ?? "none"}.`} />
          </Form>
        </Card>
      )}
    </>
  );
}
