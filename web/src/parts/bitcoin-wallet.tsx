import type { JSX } from "preact";
import { useList } from "../data.ts";
import { counted, decimal } from "../format.ts";
import type { CoinView, TransactionView } from "../types.ts";
import { Card } from "./basics.tsx";
import { Table } from "./table.tsx";

type Payment = Extract<TransactionView, { valueSats: string }>;

export function BitcoinAmount({ payment }: { payment: Payment }): JSX.Element {
  return <>{`${payment.direction === "sent" ? "−" : "+"}${decimal(payment.valueSats, 8)} BTC`}</>;
}

export function Coins({ id }: { id: string }): JSX.Element {
  return (
    <Card title="Coins">
      <Table
        list={useList<CoinView>(`wallets/${id}/coins?limit=20`, "coins")}
        empty="It holds no coin that Belfry knows of."
        keyOf={({ outpoint }) => outpoint}
        columns={{
          Coin: ({ outpoint }) => <code>{outpoint}</code>,
          BTC: ({ valueSats }) => decimal(valueSats, 8),
          State: ({ beingSpent, confirmations }) =>
            beingSpent ? "Being spent" : counted(confirmations, "confirmation"),
        }}
      />
    </Card>
  );
}
