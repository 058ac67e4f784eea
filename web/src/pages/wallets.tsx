import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { useObserved } from "../observable.ts";
import { Card, When } from "../parts/basics.tsx";
import { ProtectionBadge } from "../parts/checks.tsx";
import { Choices, Field, Form, named, type Values } from "../parts/forms.tsx";
import { Table } from "../parts/table.tsx";
import { WalletImport } from "../parts/wallet-import.tsx";
import { place } from "../place.ts";
import type { WalletView } from "../types.ts";
import type { PageProps } from "./page.ts";
import { Wallet } from "./wallet.tsx";

async function add({ address, label, network, cold }: Values): Promise<string> {
  await call("POST", "wallets", { address, label, network, cold: cold && true });
  return "The wallet is being watched.";
}

export function Wallets(props: PageProps): JSX.Element {
  const [, id] = /^wallets\/(\w+)$/.exec(useObserved(place)) ?? [];
  return id ? <Wallet key={id} id={id} me={props.me} /> : <WatchList {...props} />;
}

function WatchList({ me, overview }: PageProps): JSX.Element {
  const mayAdd = me.role !== "viewer";
  return (
    <>
      <Card title="Watched">
        <Table
          list={useList<WalletView>("wallets?limit=50", "wallets")}
          empty={`No wallet is watched. ${mayAdd ? "Add one below" : "Ask an admin to add one"}.`}
          keyOf={({ id }) => id}
          columns={{
            Wallet: ({ id, label, address }) => (
              <>
                <a href={`#wallets/${id}`}>
                  <bdi>{label ?? "Unnamed"}</bdi>
                </a>
                <code class="line">
                  {address.length > 90 ? `${address.slice(0, 60)}…` : address}
                </code>
              </>
            ),
            State: ({ id }) => <ProtectionBadge about={`wallet:${id}`} />,
            Network: ({ network }) => network ?? (overview?.evmChains.join(", ") || "EVM"),
            Added: ({ createdAt }) => <When at={createdAt} />,
          }}
        />
      </Card>
      {mayAdd && overview && (
        <div class="pair">
          <Card title="Add a wallet">
            <Form submit="Watch it" send={add}>
              <Field
                label="Address, xpub or descriptor"
                name="address"
                lines={2}
                hint="Never a private key, and never your seed words."
                required
              />
              <Field label="Label" name="label" />
              <Field
                label="Network"
                name="network"
                options={{ "": "Whichever fits", ...named(overview.networks) }}
              />
              <Choices
                label="Guard"
                name="cold"
                options={{ yes: "It is cold: ring until answered at any spend" }}
              />
            </Form>
          </Card>
          <WalletImport />
        </div>
      )}
    </>
  );
}
