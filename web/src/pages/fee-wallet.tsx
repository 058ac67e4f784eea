import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted } from "../format.ts";
import { Card, Copyable, Problem } from "../parts/basics.tsx";
import { Field, Form, type Values } from "../parts/forms.tsx";
import { Qr } from "../parts/qr.tsx";
import { List } from "../parts/table.tsx";
import type { FeeWalletView, WithdrawalView } from "../types.ts";

const sats = (amount: string): string => counted(Number(amount), "sat");

function Wallet({ wallet }: { wallet: FeeWalletView }): JSX.Element {
  const { network, address, balance, reserved, coins, withdrawal, allowances } = wallet;
  async function withdraw({ feeRate, ...order }: Values): Promise<string> {
    const body = {
      ...order,
      network,
      feeRate: feeRate && Number(feeRate),
      replace: withdrawal !== null,
    };
    const made = await call<WithdrawalView>("POST", "fee-wallet/withdrawals", body);
    return `Withdrawing ${sats(made.amount)}, for a fee of ${sats(made.fee)}.`;
  }
  const allow = async (values: Values) =>
    void (await call("PUT", "fee-wallet/allowances", { ...values, network }));
  return (
    <Card title={network}>
      <div class="beside">
        <div>
          <p>
            <strong>{sats(balance)}</strong> in {counted(coins, "confirmed coin")}
            {reserved !== "0" && `, of which ${sats(reserved)} are in use`}.
          </p>
          <Copyable text={address} />
          <p class="muted">
            It pays for rescues that have an anchor. Send it one coin for each, a little over that
            rescue's budget, and no more: its key is on the tower.
          </p>
          {allowances.map(({ email, remaining }) => (
            <p key={email}>
              {email} may spend {sats(remaining)}.
            </p>
          ))}
        </div>
        <Qr text={address} label={`The address on ${network} as a QR code`} />
      </div>
      {withdrawal && (
        <p class="notice plain">A withdrawal of {sats(withdrawal.amount)} has yet to confirm.</p>
      )}
      <Problem text={withdrawal?.error ?? undefined} />
      <details>
        <summary>{withdrawal ? "Replace the withdrawal" : "Withdraw"}</summary>
        <Form submit="Send" send={withdraw}>
          <Field label="Address" name="address" required />
          <Field
            label="Amount in sats"
            name="amount"
            type="number"
            hint="Without one, all that is not in use."
          />
          <Field
            label="Fee rate in sat/vB"
            name="feeRate"
            type="number"
            hint="Without one, the estimate."
          />
        </Form>
      </details>
      <details>
        <summary>Let another account spend</summary>
        <Form submit="Set the allowance" send={allow}>
          <Field label="Their email" name="email" type="email" required />
          <Field label="Allowance in sats" name="remaining" type="number" required />
        </Form>
      </details>
    </Card>
  );
}

export function FeeWallet(): JSX.Element {
  const wallets = useList<FeeWalletView>("fee-wallet", "wallets");
  return (
    <List list={wallets} empty="No network is on.">
      {(rows) => rows.map((wallet) => <Wallet key={wallet.network} wallet={wallet} />)}
    </List>
  );
}
