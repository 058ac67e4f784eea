import type { JSX } from "preact";
import { call } from "../api.ts";
import { useData, useList } from "../data.ts";
import { counted, decimal } from "../format.ts";
import { useObserved } from "../observable.ts";
import { Card, Problem, When } from "../parts/basics.tsx";
import { Action } from "../parts/forms.tsx";
import { Balances, change, FreezeAll } from "../parts/guard.tsx";
import { AdoptSafe, MakeWallet } from "../parts/guarded-making.tsx";
import { Table } from "../parts/table.tsx";
import { place } from "../place.ts";
import type { DepositView, GuardedBalance, GuardedView, GuardView, Me } from "../types.ts";
import { GuardedWallet, stateOf } from "./guarded-wallet.tsx";
import type { PageProps } from "./page.ts";

interface Listing {
  wallets: GuardedView[];
  totals: GuardedBalance[];
  totalsComplete: boolean;
}

function holdingsOf({ balances, problem }: GuardedView): string | null {
  const [own, ...tokens] = balances ?? [];
  if (!own) return problem;
  const more = tokens.length > 0 ? ` and ${counted(tokens.length, "token")}` : "";
  return `${decimal(own.total, own.asset.decimals ?? 0)} ${own.asset.symbol}${more}`;
}

export function GuardedWallets({ me }: PageProps): JSX.Element {
  const [, id] = /^guarded\/(\d+)$/.exec(useObserved(place)) ?? [];
  return id ? <GuardedWallet key={id} id={id} me={me} /> : <All me={me} />;
}

function Freeze({ me, guard }: { me: Me; guard: GuardView }): JSX.Element | false {
  if (guard.frozenAt !== null) {
    return (
      <div class="notice warn">
        The workspace has been frozen since <When at={guard.frozenAt} />. Belfry signs nothing.
        {me.role === "admin" && (
          <div class="actions">
            <Action act={() => change("POST", "cosigner/unfreeze")}>Ask to unfreeze</Action>
          </div>
        )}
      </div>
    );
  }
  return (
    me.role !== "viewer" && (
      <div class="actions">
        <FreezeAll />
      </div>
    )
  );
}

function Held({ me }: { me: Me }): JSX.Element | null {
  const list = useList<DepositView>("deposits?state=held&limit=20", "deposits");
  if (!list.data?.length) return null;
  const release = ({ id }: DepositView): JSX.Element => (
    <Action
      ask="Let these coins be spent?"
      act={async () => void (await call("POST", `deposits/${id}/release`))}
    >
      Release
    </Action>
  );
  return (
    <Card title="Held by screening">
      <Table
        list={list}
        empty=""
        keyOf={({ id }) => id}
        columns={{
          Payment: ({ txHash, guardedWalletId }) => (
            <a href={`#guarded/${guardedWalletId}`}>
              <code>{txHash}</code>
            </a>
          ),
          Why: ({ reason }) => <span class="words">{reason}</span>,
          Seen: ({ createdAt }) => <When at={createdAt} />,
        }}
        actions={me.role === "admin" ? release : undefined}
      />
    </Card>
  );
}

function All({ me }: { me: Me }): JSX.Element {
  const { data, error } = useData<Listing>("guarded-wallets");
  const guard = useData<GuardView>("cosigner").data;
  const wallets = data?.wallets.toSorted((a, b) =>
    `${a.group} ${a.name}`.localeCompare(`${b.group} ${b.name}`),
  );
  return (
    <>
      <Card title="Wallets">
        <Table
          list={{ data: wallets, error }}
          empty="No wallet is guarded. Set up members, approvers and rules first: until there is a wallet, changes to them need not wait."
          keyOf={({ id }) => id}
          columns={{
            Wallet: ({ id, name }) => (
              <a href={`#guarded/${id}`}>
                <bdi>{name}</bdi>
              </a>
            ),
            Group: ({ group }) => <bdi>{group}</bdi>,
            Network: ({ network }) => network,
            State: stateOf,
            Holds: holdingsOf,
          }}
        />
        {guard && Boolean(wallets?.length) && <Freeze me={me} guard={guard} />}
      </Card>
      <Held me={me} />
      {Boolean(wallets?.length) && (
        <Card title="Totals">
          <Problem
            text={
              data?.totalsComplete
                ? undefined
                : "Some wallets are left out: their chains cannot be asked."
            }
          />
          <Balances balances={data?.totals} empty="Nothing is known." />
        </Card>
      )}
      {me.role === "admin" && guard && (
        <>
          <MakeWallet networks={guard.networks} />
          <AdoptSafe networks={guard.networks} />
        </>
      )}
    </>
  );
}
