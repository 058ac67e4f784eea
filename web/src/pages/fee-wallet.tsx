import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted, sats } from "../format.ts";
import { Card, Copyable, Problem } from "../parts/basics.tsx";
import { Everything, requireOneAmount } from "../parts/everything.tsx";
import { Field, Form, type Review, type Values } from "../parts/forms.tsx";
import { Qr } from "../parts/qr.tsx";
import { List } from "../parts/table.tsx";
import type { FeeWalletView, WithdrawalView } from "../types.ts";

function Wallet({ wallet }: { wallet: FeeWalletView }): JSX.Element {
  const { network, address, balance, reserved, coins, withdrawal, allowances } = wallet;
  async function withdraw({ feeRate, everything, ...order }: Values): Promise<Review> {
    const keepAmount = withdrawal !== null && !everything;
    if (!keepAmount) requireOneAmount({ ...order, everything });
    const body = {
      ...order,
      network,
      feeRate: feeRate && Number(feeRate),
      replace: withdrawal !== null,
      keepAmount,
    };
    if (keepAmount && !order.amount) {
      // Once it has confirmed, a request without an amount would take everything.
      const { wallets } = await call<{ wallets: FeeWalletView[] }>("GET", "fee-wallet");
      if (!wallets.some((one) => one.withdrawal?.txid === withdrawal.txid))
        throw new Error("That withdrawal has confirmed or been replaced meanwhile.");
    }
    const { amount, fee, txid } = await call<WithdrawalView>(
      "POST",
      "fee-wallet/withdrawals/preview",
      body,
    );
    const left = BigInt(balance) - BigInt(amount) - BigInt(fee);
    return {
      question: `Send ${sats(amount)} to ${order.address}, for a fee of ${sats(fee)}?`,
      details: [
        ...(withdrawal ? ["It takes the place of the withdrawal that has yet to confirm."] : []),
        `That leaves ${sats(String(left))} to pay for rescues. It cannot be called back.`,
      ],
      async send(once) {
        await call("POST", "fee-wallet/withdrawals", { ...body, txid }, once);
        return `Withdrawing ${sats(amount)}, for a fee of ${sats(fee)}, in transaction ${txid}.`;
      },
    };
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
          {wallet.incoming !== "0" && (
            <p class="notice plain">
              {sats(wallet.incoming)} more are on their way, and count once they are confirmed.
            </p>
          )}
          {wallet.missingCoins > 0 && (
            <p class="notice warn">
              To cover every budget, it is missing {sats(wallet.missing)}, in{" "}
              {counted(wallet.missingCoins, "more coin")}.
            </p>
          )}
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
        <p class="notice plain">
          A withdrawal of {sats(withdrawal.amount)} has yet to confirm. Its fee is{" "}
          {sats(withdrawal.fee)}.<code class="line">{withdrawal.txid}</code>
        </p>
      )}
      <Problem text={withdrawal?.error ?? undefined} />
      <details>
        <summary>{withdrawal ? "Replace the withdrawal" : "Withdraw"}</summary>
        <Form submit="Send" review={withdraw}>
          <Field label="Address" name="address" initial={withdrawal?.address} required />
          <Field
            label="Amount in sats"
            name="amount"
            type="number"
            hint={withdrawal ? "Without one, the same as now." : undefined}
          />
          <Everything label="Everything that is not in use" />
          <Field
            label="Fee rate in sat/vB"
            name="feeRate"
            step="any"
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
