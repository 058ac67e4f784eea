import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted } from "../format.ts";
import { useObserved } from "../observable.ts";
import { Card, When } from "../parts/basics.tsx";
import { ProtectionBadge } from "../parts/checks.tsx";
import { FileDrop } from "../parts/drop.tsx";
import { Choices, Field, Form, named, type Values } from "../parts/forms.tsx";
import { Table } from "../parts/table.tsx";
import { place } from "../place.ts";
import type { ImportReport, WalletView } from "../types.ts";
import type { PageProps } from "./page.ts";
import { Wallet } from "./wallet.tsx";

const ERRORS_SHOWN = 50;

async function add({ address, label, network, cold }: Values): Promise<string> {
  await call("POST", "wallets", { address, label, network, cold: cold && true });
  return "The wallet is being watched.";
}

async function upload(_: Values, all: FormData): Promise<JSX.Element> {
  const { added, existing, errors } = await call<ImportReport>(
    "POST",
    "wallets/import",
    all.get("file") as File,
  );
  return (
    <div class={`notice ${errors.length > 0 ? "warn" : "good"}`}>
      Added {counted(added, "wallet")}
      {existing > 0 && `, and found ${existing} watched already`}.
      {errors.length > 0 && ` Left out ${counted(errors.length, "row")}:`}
      {errors.slice(0, ERRORS_SHOWN).map(({ row, error }) => (
        <span key={row} class="line">
          Row {row}: {error}
        </span>
      ))}
    </div>
  );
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
          <Card title="Import a list">
            <Form submit="Import" send={upload}>
              <FileDrop
                label="CSV file"
                name="file"
                hint="With a column named address, and if you like label, network, cold and gap limit."
              />
            </Form>
          </Card>
        </div>
      )}
    </>
  );
}
