import type { JSX } from "preact";
import { useContext } from "preact/hooks";
import { useList } from "../data.ts";
import { counted } from "../format.ts";
import { AlertCard, byTheft } from "../parts/alert.tsx";
import { Card, Copyable } from "../parts/basics.tsx";
import { Checks } from "../parts/checks.tsx";
import { Drill } from "../parts/drill.tsx";
import { FrozenWorkspace } from "../parts/guard.tsx";
import { Qr } from "../parts/qr.tsx";
import { OpenWalletAlerts } from "../parts/wallet-alert.tsx";
import { Warnings } from "../parts/warnings.tsx";
import { Protection, TONES } from "../protection.ts";
import type { AlertStory, Overview } from "../types.ts";
import type { PageProps } from "./page.ts";
import { titleOfPage } from "./titles.ts";

const SHOWN = 10;

export function Home({ me, verdict, overview }: PageProps): JSX.Element {
  const alerts = useList<AlertStory>(`vault-alerts?status=active&limit=${SHOWN}`, "alerts");
  const protection = useContext(Protection).data;
  const { state, headline, reasons, remedy, page } = verdict;
  // On a phone, an alert's button has to be on the first screen. The checks below give the rest.
  const isRinging = alerts.data?.some(({ open }) => open) || Boolean(overview?.wallets.openAlerts);
  const frozen = overview?.cosigner?.frozen ?? 0;
  return (
    <>
      <section class={`verdict ${TONES[state]}`} aria-live="polite">
        <h2>{headline}</h2>
        {reasons.slice(0, isRinging ? 1 : undefined).map((reason) => (
          <p key={reason} class="words">
            {reason}
          </p>
        ))}
        {remedy && <p>{remedy}</p>}
        {page && page !== "overview" && <a href={`#${page}`}>Go to {titleOfPage(page)}</a>}
      </section>
      {byTheft(alerts.data ?? [], me).map(([alert, ...same]) => (
        <AlertCard key={alert.id} alert={alert} same={same} me={me} />
      ))}
      {Boolean(overview?.wallets.openAlerts) && <OpenWalletAlerts me={me} />}
      {alerts.older && (
        <p>
          These are the latest {SHOWN}. <a href="#alerts">See every alert</a>
        </p>
      )}
      <Warnings me={me} />
      {overview?.cosigner && <FrozenWorkspace me={me} />}
      {frozen > 0 && (
        <p class="notice warn">
          {counted(frozen, "guarded wallet")} {frozen === 1 ? "is" : "are"} frozen.{" "}
          <a href="#guarded">Go to Guarded wallets</a>
        </p>
      )}
      {protection && (
        <Card title="Checks">
          <Checks checks={protection.checks} />
        </Card>
      )}
      <div class="pair">
        <Drill me={me} />
        {overview && <AppUrl overview={overview} owner={me.owner} />}
      </div>
    </>
  );
}

function AppUrl({ overview, owner }: { overview: Overview; owner: boolean }): JSX.Element {
  const { appUrl: url, appWarning } = overview;
  return (
    <Card title="Connect the Rewind app">
      {appWarning && (
        <p class="notice warn words">
          {appWarning.split(/(--[a-z-]+)/).map((part, n) =>
            n % 2 ? (
              <code key={part} class="whole">
                {part}
              </code>
            ) : (
              part
            ),
          )}
        </p>
      )}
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
