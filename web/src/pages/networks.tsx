import type { JSX } from "preact";
import { useData } from "../data.ts";
import { counted, duration, moment, timeOfDay } from "../format.ts";
import { Badge, Card, Problem, When } from "../parts/basics.tsx";
import { useChecks } from "../parts/checks.tsx";
import { Plot } from "../parts/plot.tsx";
import { Table } from "../parts/table.tsx";
import type { Tone } from "../protection.ts";
import type { AlertStory, Health, LagHistory } from "../types.ts";

const TONES: Partial<Record<string, Tone>> = { ok: "good", starting: "plain", failing: "bad" };
const SAMPLED = { time: timeOfDay, empty: "The first sample comes once a source has answered." };

export function Networks(): JSX.Element {
  const { data, error } = useData<Health>("health");
  const health = error ? undefined : data;
  const faults = useChecks("tower")
    .filter(({ state }) => state !== "ok")
    .map(({ reason }) => reason);
  const lag = useData<{ networks: LagHistory[] }>("lag?minutes=180");
  const alerts = useData<{ alerts: AlertStory[] }>("vault-alerts?limit=50");
  const delays = alerts.data?.alerts
    .map(({ detectedAt, deliveryDelay }) => ({ at: detectedAt, value: deliveryDelay }))
    .reverse();
  return (
    <>
      <Problem text={error ?? lag.error} />
      {[...faults, ...(health?.networks.flatMap(({ problems }) => problems) ?? [])].map(
        (problem) => (
          <Problem key={problem} text={problem} />
        ),
      )}
      {health?.networks.map((status) => (
        <Network
          key={status.network}
          status={status}
          samples={lag.data?.networks.find((one) => one.network === status.network)?.samples ?? []}
        />
      ))}
      <Card title="Alert delay">
        <Plot
          title="From detection to the first message"
          points={delays ?? []}
          least={1000}
          unit={duration}
          time={moment}
          empty="There has been no alert. Each one will be plotted here."
        />
      </Card>
    </>
  );
}

interface NetworkProps {
  status: Health["networks"][number];
  samples: LagHistory["samples"];
}

function Network({ status, samples }: NetworkProps): JSX.Element {
  const { network, scannedHeight, tip, sources } = status;
  if (status.idle) {
    return (
      <Card title={network}>
        <p class="muted">
          Nothing is watched on this network, so Belfry does not follow it. It starts with the first
          vault, wallet or deposit to the fee wallet.
        </p>
      </Card>
    );
  }
  return (
    <Card title={network}>
      <p class="muted">
        {scannedHeight === null
          ? "No block has been scanned yet."
          : `Scanned to block ${scannedHeight.toLocaleString()} of ${(tip ?? scannedHeight).toLocaleString()}.`}
      </p>
      <Table
        list={{ data: sources }}
        empty="No instance is following this network. The tower's log says why."
        keyOf={({ name }) => name}
        columns={{
          Source: ({ name }) => name,
          State: ({ state, error }) => (
            <>
              <Badge tone={TONES[state] ?? "warn"}>{state}</Badge> {error}
            </>
          ),
          Block: ({ height }) => height?.toLocaleString() ?? "Unknown",
          "Last good look": ({ lastGoodLookAt }) => <When at={lastGoodLookAt} />,
        }}
      />
      {status.limits?.map(({ text }) => (
        <p key={text} class="muted">
          {text}
        </p>
      ))}
      <div class="pair">
        <Plot
          title="Scan lag"
          points={samples.map(({ at, lag }) => ({ at, value: lag }))}
          least={1000}
          unit={duration}
          {...SAMPLED}
        />
        {sources.map(({ name }) => (
          <Plot
            key={name}
            title={`Lag of ${name}`}
            points={samples
              .filter((sample) => name in sample.sources)
              .map((sample) => ({ at: sample.at, value: sample.sources[name] ?? null }))}
            least={3}
            unit={(blocks) => counted(blocks, "block")}
            {...SAMPLED}
          />
        ))}
      </div>
    </Card>
  );
}
