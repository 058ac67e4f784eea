import type { JSX } from "preact";
import { useList } from "../data.ts";
import { useObserved } from "../observable.ts";
import { Card, When } from "../parts/basics.tsx";
import { ProtectionBadge } from "../parts/checks.tsx";
import { Table } from "../parts/table.tsx";
import { AddWallet } from "../parts/wallet-adding.tsx";
import { WalletImport } from "../parts/wallet-import.tsx";
import { place } from "../place.ts";
import type { WalletView } from "../types.ts";
import type { PageProps } from "./page.ts";
import { Wallet } from "./wallet.tsx";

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
          <AddWallet networks={overview.networks} />
          <WalletImport />
        </div>
      )}
    </>
  );
}
