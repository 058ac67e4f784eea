import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import type { Tone } from "../protection.ts";
import type { Me, WalletAlertView } from "../types.ts";
import { Badge, When } from "./basics.tsx";
import { Action } from "./forms.tsx";
import { FreezeAll } from "./guard.tsx";
import { Table } from "./table.tsx";

const TONES: Record<WalletAlertView["severity"], Tone> = {
  low: "plain",
  medium: "warn",
  high: "bad",
  critical: "bad",
};

function acknowledgement({ id, open }: WalletAlertView, me: Me): JSX.Element | false {
  const act = async (): Promise<undefined> => void (await call("POST", `alerts/${id}/acknowledge`));
  return (
    open &&
    me.role !== "viewer" && (
      <Action kind="danger" act={act}>
        Acknowledge
      </Action>
    )
  );
}

/** The spends of cold wallets that await an answer. */
export function OpenWalletAlerts({ me }: { me: Me }): JSX.Element {
  const { data } = useList<WalletAlertView>("alerts/history?state=open&limit=10", "alerts");
  return (
    <>
      {data?.map((alert) => (
        <article key={alert.id} class="card alert open">
          <header>
            <h2>{alert.title}</h2>
            <Badge tone="bad">Unanswered</Badge>
          </header>
          <p>{alert.advice}</p>
          <dl>
            <dt>{alert.details.toBlock === undefined ? "Transaction" : "Block"}</dt>
            <dd>
              <code>{alert.txHash}</code> on{" "}
              <a href={`#wallets/${alert.walletId}`}>{alert.network}</a>
            </dd>
            <dt>Detected</dt>
            <dd>
              <When at={alert.detectedAt} />
            </dd>
          </dl>
          <div class="actions">
            {acknowledgement(alert, me)}
            {alert.details.guarded === true && me.role !== "viewer" && <FreezeAll />}
          </div>
        </article>
      ))}
    </>
  );
}

/** `path` lists the alerts of one wallet, or of all. */
export function WalletAlerts({ me, path }: { me: Me; path: string }): JSX.Element {
  return (
    <Table
      list={useList<WalletAlertView>(`${path}?state=all&limit=20`, "alerts")}
      empty="Nothing has raised an alert."
      keyOf={({ id }) => id}
      columns={{
        Alert: ({ title, advice, walletId, txHash }) => (
          <>
            <a href={`#wallets/${walletId}`}>{title}</a>
            <small class="line">{advice}</small>
            <code class="line">{txHash}</code>
          </>
        ),
        Severity: ({ severity, withdrawnAt }) =>
          withdrawnAt ? (
            <Badge tone="plain">withdrawn</Badge>
          ) : (
            <Badge tone={TONES[severity]}>{severity}</Badge>
          ),
        Detected: ({ detectedAt }) => <When at={detectedAt} />,
      }}
      actions={(alert) => acknowledgement(alert, me)}
    />
  );
}
