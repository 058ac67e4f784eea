import type { JSX } from "preact";
import { useData, useList } from "../data.ts";
import { counted, decimal } from "../format.ts";
import type { LockedCoinView, OpeningView, TimelocksView } from "../types.ts";
import { Badge, Card, Problem } from "./basics.tsx";
import { Table } from "./table.tsx";

const nameOf = (path: number): string => (path === 0 ? "Primary path" : `Recovery path ${path}`);

const dateOf = (at: number): string =>
  new Date(at).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

function Opening({ opening }: { opening: OpeningView | undefined }): JSX.Element {
  if (!opening) return <span class="muted">Not for this coin</span>;
  const { path, stage, blocksLeft, opensAtHeight, expectedAt, isEstimate } = opening;
  const doubt = isEstimate && <span class="line muted">An estimate: it may be hours off</span>;
  if (stage === "open") {
    return (
      <>
        <Badge tone={path === 0 ? "plain" : "bad"}>Open</Badge>
        {doubt}
      </>
    );
  }
  if (expectedAt === null) return <span class="muted">Its timelock starts when it confirms</span>;
  return (
    <>
      <Badge tone={stage === "closed" || path === 0 ? "plain" : "warn"}>
        {blocksLeft ? `Opens in ${counted(blocksLeft, "block")}` : "Locked"}
      </Badge>
      <span class="line">About {dateOf(expectedAt)}</span>
      {Boolean(blocksLeft) && <span class="line muted">For a spend in block {opensAtHeight}</span>}
      {doubt}
    </>
  );
}

function LockedCoins({ id, paths }: { id: string; paths: TimelocksView["paths"] }): JSX.Element {
  const columns = paths
    .filter(({ timelock }) => timelock)
    .map(({ number }) => [
      nameOf(number),
      ({ openings }: LockedCoinView) => (
        <Opening opening={openings.find(({ path }) => path === number)} />
      ),
    ]);
  return (
    <Table
      list={useList<LockedCoinView>(`wallets/${id}/timelocks?limit=20`, "coins")}
      empty="It holds no coin that Belfry knows of."
      keyOf={({ outpoint }) => outpoint}
      columns={{
        Coin: ({ outpoint }) => <code>{outpoint}</code>,
        BTC: ({ valueSats }) => decimal(valueSats, 8),
        ...Object.fromEntries(columns),
      }}
    />
  );
}

/** Nothing for a wallet without timelocks. */
export function Timelocks({ id }: { id: string }): JSX.Element | null {
  const { data, error } = useData<TimelocksView>(`wallets/${id}/timelocks?limit=1`);
  if (!data) return <Problem text={error} />;
  const { paths, warning, problem } = data;
  if (problem) {
    const text = `Its timelocks cannot be read (${problem}), so you are not warned when a recovery path opens.`;
    return <Problem text={text} />;
  }
  if (paths.length === 0) return null;
  return (
    <Card title="Timelocks">
      {warning && (
        <p class={`notice ${warning.stage === "open" ? "bad" : "warn"}`}>{warning.text}</p>
      )}
      <ul>
        {paths.map(({ number, signatures, keys, condition }) => (
          <li key={number}>
            <strong>{nameOf(number)}:</strong> {counted(signatures, "signature")}
            {keys.length > 0 && ` from ${keys.join(", ")}`}, {condition}.
          </li>
        ))}
      </ul>
      <LockedCoins id={id} paths={paths} />
    </Card>
  );
}
