import type { JSX } from "preact";
import { useList } from "../data.ts";
import { AlertCard } from "../parts/alert.tsx";
import { Badge, Card, Copyable } from "../parts/basics.tsx";
import { Qr } from "../parts/qr.tsx";
import { Table } from "../parts/table.tsx";
import { OpenWalletAlerts } from "../parts/wallet-alert.tsx";
import { Warnings } from "../parts/warnings.tsx";
import type { AlertStory } from "../types.ts";
import type { PageProps } from "./page.ts";

const SHOWN = 10;

export function Home({ me, verdict, overview, health }: PageProps): JSX.Element {
  const alerts = useList<AlertStory>(`vault-alerts?status=open&limit=${SHOWN}`, "alerts");
  const { tone, headline, reasons, next } = verdict;
  return (
    <>
      <section class={`verdict ${tone}`} aria-live="polite">
        <h2>{headline}</h2>
        {reasons.map((reason) => (
          <p key={reason}>{reason}</p>
        ))}
        {next && <a href={`#${next.page}`}>{next.label}</a>}
      </section>
      {alerts.data?.map((alert) => (
        <AlertCard key={alert.id} alert={alert} me={me} />
      ))}
      {Boolean(overview?.wallets.openAlerts) && <OpenWalletAlerts me={me} />}
      {alerts.older && (
        <p>
          These are the latest {SHOWN}. <a href="#alerts">See every alert</a>
        </p>
      )}
      <Warnings me={me} />
      <div class="pair">
        {health && (
          <Card title="Networks">
            <Table
              list={{ data: health.networks }}
              empty="No network is being followed. The tower's log says why."
              keyOf={({ network }) => network}
              columns={{
                Network: ({ network }) => <a href="#networks">{network}</a>,
                State: ({ status }) =>
                  status === "ok" ? (
                    <Badge tone="good">Watching</Badge>
                  ) : (
                    <Badge tone="bad">Degraded</Badge>
                  ),
                Block: ({ scannedHeight }) => scannedHeight?.toLocaleString() ?? "None yet",
              }}
            />
          </Card>
        )}
        {overview && <AppUrl url={overview.appUrl} owner={me.owner} />}
      </div>
    </>
  );
}

function AppUrl({ url, owner }: { url: string; owner: boolean }): JSX.Element {
  return (
    <Card title="Connect the Rewind app">
      <div class="beside">
        <div>
          <p>In the app, set Settings › Watchtower to:</p>
          <Copyable text={url} />
          <p class="muted">
            {owner ? (
              <>
                If your phone cannot reach that, start the tower with{" "}
                <code class="whole">--public-url</code>.
              </>
            ) : (
              "The app's vaults ring its phone and the tower's owner. To hear of one here, add it under Vaults too."
            )}
          </p>
        </div>
        <Qr text={url} label="The tower's URL as a QR code" />
      </div>
    </Card>
  );
}
