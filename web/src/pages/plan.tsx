import type { JSX } from "preact";
import { call } from "../api.ts";
import { useData, useList } from "../data.ts";
import { counted, duration } from "../format.ts";
import { Badge, Card, Copyable, Problem, When } from "../parts/basics.tsx";
import { Field, Form, type Values } from "../parts/forms.tsx";
import { Qr } from "../parts/qr.tsx";
import { Table } from "../parts/table.tsx";
import type { BillingStatus, PaymentRequestView, Usage } from "../types.ts";
import type { PageProps } from "./page.ts";

const TONES = { pending: "warn", confirmed: "good", expired: "plain" } as const;

const outOf = (used: number, limit: number | null): string =>
  `${used.toLocaleString()}${limit === null ? ", without limit" : ` of ${limit.toLocaleString()}`}`;

const checkout = async (order: Values): Promise<undefined> =>
  void (await call("POST", "billing/checkout", order));

function Invoice({ request }: { request: PaymentRequestView }): JSX.Element {
  const { tier, asset, chainId, amountDisplay, recipientAddress, paymentUri, expiresAt, seen } =
    request;
  if (seen)
    return <p class="notice good">Your payment is mined, and counts after a few more blocks.</p>;
  return (
    <Card title={`Pay for ${tier}`}>
      <div class="beside">
        <div>
          <p>
            Send exactly this much {asset.toUpperCase()} on Base (chain {chainId}) before{" "}
            <When at={expiresAt} />. Its last digits tell that it is yours.
          </p>
          <Copyable text={amountDisplay} />
          <p>To:</p>
          <Copyable text={recipientAddress} />
        </div>
        <Qr text={paymentUri} label="The payment as a QR code" />
      </div>
    </Card>
  );
}

export function Plan({ me }: PageProps): JSX.Element {
  const { data: status, error } = useData<BillingStatus>("billing/status");
  const { data: usage } = useData<Usage>("usage");
  const payments = useList<PaymentRequestView>("billing/payments?limit=10", "payments");
  if (!status || !usage) return error ? <Problem text={error} /> : <p class="muted">Loading…</p>;
  const { tier, metered, expiresAt, historyMs } = status.subscription;
  const offers = status.plans.map(({ tier, displayName, priceCents, walletLimit, dailyCalls }) => [
    tier,
    `${displayName}: $${priceCents / 100}, ${counted(walletLimit ?? 0, "wallet")}, ${counted(dailyCalls ?? 0, "call")} a day`,
  ]);
  const [latest] = payments.data ?? [];
  const forSale = metered && offers.length > 0;
  return (
    <>
      <Card title={metered ? `You are on the ${tier} plan` : "This account has no limits"}>
        <dl>
          <dt>Wallets</dt>
          <dd>{outOf(status.usage.watchedWallets, status.usage.walletLimit)}</dd>
          <dt>API calls today</dt>
          <dd>{outOf(usage.requests, usage.limit)}</dd>
          <dt>History</dt>
          <dd>{historyMs === null ? "All of it" : `The last ${duration(historyMs)}`}</dd>
          <dt>Ends</dt>
          <dd>
            <When at={expiresAt} />
          </dd>
        </dl>
        {metered && (
          <p class="muted">
            A spent quota or a lapsed plan never stops an alert.{" "}
            {forSale || "For another plan, ask the tower's owner."}
          </p>
        )}
      </Card>
      {latest?.status === "pending" && <Invoice request={latest} />}
      {forSale && me.role === "admin" && (
        <Card title="Buy 30 days">
          <Form submit="Get a quote" send={checkout}>
            <Field label="Plan" name="tier" options={Object.fromEntries(offers)} />
            <Field
              label="Pay in"
              name="asset"
              options={Object.fromEntries(
                status.assets.map((asset) => [asset, asset.toUpperCase()]),
              )}
            />
          </Form>
        </Card>
      )}
      {latest && (
        <Card title="Payments">
          <Table
            list={payments}
            empty="There is none."
            keyOf={({ id }) => id}
            columns={{
              Plan: ({ tier }) => tier,
              Amount: ({ amountDisplay, asset }) => `${amountDisplay} ${asset.toUpperCase()}`,
              State: ({ status }) => <Badge tone={TONES[status]}>{status}</Badge>,
              Begun: ({ createdAt }) => <When at={createdAt} />,
            }}
          />
        </Card>
      )}
    </>
  );
}
