import type { JSX } from "preact";
import { useList } from "../data.ts";
import { AlertCard } from "../parts/alert.tsx";
import { Card } from "../parts/basics.tsx";
import { List } from "../parts/table.tsx";
import { WalletAlerts } from "../parts/wallet-alert.tsx";
import type { AlertStory } from "../types.ts";
import type { PageProps } from "./page.ts";

export function Alerts({ me, overview }: PageProps): JSX.Element {
  const alerts = useList<AlertStory>("vault-alerts?limit=20", "alerts");
  const { watched, openAlerts, answeredAlerts } = overview?.wallets ?? {};
  const empty = (
    <>
      No vault has been opened. To hear what an alert would sound like, send a test under{" "}
      <a href="#channels">Channels</a>.
    </>
  );
  return (
    <>
      <List list={alerts} empty={empty}>
        {(rows) => rows.map((alert) => <AlertCard key={alert.id} alert={alert} me={me} />)}
      </List>
      {Boolean(watched || openAlerts || answeredAlerts) && (
        <Card title="Wallets">
          <WalletAlerts me={me} path="alerts/history" />
        </Card>
      )}
    </>
  );
}
