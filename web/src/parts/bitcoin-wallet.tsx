import type { JSX } from "preact";
import { call, download } from "../api.ts";
import { useList } from "../data.ts";
import { counted, decimal } from "../format.ts";
import type { CoinView, LabelReport, TransactionView } from "../types.ts";
import { Card } from "./basics.tsx";
import { FileDrop } from "./drop.tsx";
import { Action, Form } from "./forms.tsx";
import { Table } from "./table.tsx";
import { Timelocks } from "./timelocks.tsx";

type Payment = Extract<TransactionView, { valueSats: string }>;

const SIGNS = { sent: "−", received: "+", unknown: "" };

function feeOf({ direction, feeSats, txType }: Payment): string | undefined {
  if (feeSats !== null) return `Fee ${decimal(feeSats, 8)} BTC`;
  if (direction === "unknown")
    return "Income or a payment's change: no source could say which, or what the fee was";
  if (direction === "sent") return "The wallet's fee is not known";
  return txType === "coinbase" ? undefined : "Fee paid by the sender";
}

function signerOf({ signedPath, recoveryPaths = [] }: Payment): string | undefined {
  if (signedPath === "recovery") return `Signed by recovery path ${recoveryPaths.join(" and ")}`;
  if (signedPath === "primary") return "Signed by the primary path";
  return signedPath && "Which path signed is not known";
}

export function BitcoinAmount({ payment }: { payment: Payment }): JSX.Element {
  const notes = [feeOf(payment), signerOf(payment)].filter(Boolean);
  return (
    <>
      <span>{`${SIGNS[payment.direction]}${decimal(payment.valueSats, 8)} BTC`}</span>
      {notes.map((note) => (
        <span key={note} class="line muted">
          {note}
        </span>
      ))}
    </>
  );
}

export function Coins({ id }: { id: string }): JSX.Element {
  return (
    <>
      <Timelocks id={id} />
      <UnspentCoins id={id} />
    </>
  );
}

function UnspentCoins({ id }: { id: string }): JSX.Element {
  return (
    <Card title="Coins">
      <Table
        list={useList<CoinView>(`wallets/${id}/coins?limit=20`, "coins")}
        empty="It holds no coin that Belfry knows of."
        keyOf={({ outpoint }) => outpoint}
        columns={{
          Coin: ({ outpoint, label }) => (
            <>
              {label && <bdi>{label}</bdi>}
              <code class="line">{outpoint}</code>
            </>
          ),
          BTC: ({ valueSats }) => decimal(valueSats, 8),
          State: ({ beingSpent, confirmations }) =>
            beingSpent ? "Being spent" : counted(confirmations, "confirmation"),
        }}
      />
    </Card>
  );
}

export function Labels({ id, mayImport }: { id: string; mayImport: boolean }): JSX.Element {
  const path = `wallets/${id}/labels`;
  async function upload(_: unknown, all: FormData): Promise<string> {
    const report = await call<LabelReport>("POST", path, all.get("file") as File);
    const { stored, shortened, forOtherWallets, skipped } = report;
    return [
      `Stored ${counted(stored, "label")}.`,
      shortened > 0 && `Cut ${shortened} to 255 characters.`,
      forOtherWallets > 0 && `Left out ${forOtherWallets} from another wallet.`,
      skipped > 0 && `Left out ${skipped} that name no address, coin or transaction.`,
    ]
      .filter(Boolean)
      .join(" ");
  }
  return (
    <Card title="Labels">
      {mayImport && (
        <Form submit="Import labels" send={upload}>
          <FileDrop
            label="BIP 329 file"
            name="file"
            hint="Most wallets export it as a .jsonl file."
          />
        </Form>
      )}
      <div class="actions">
        <Action act={() => download(path, `${id}.jsonl`)}>Export labels</Action>
      </div>
    </Card>
  );
}
