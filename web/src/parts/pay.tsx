// The forms that build a spend. None sends anything: the user's signature comes after.
import type { JSX } from "preact";
import { call } from "../api.ts";
import type { DryRun, GuardedView, SpendView } from "../types.ts";
import { Card } from "./basics.tsx";
import { Field, Form, type Review, type Values } from "./forms.tsx";
import { Sentences, useAssets } from "./guard.tsx";

const OUTCOMES = {
  sign: ["good", "Belfry would sign this at once."],
  wait: ["warn", "This would have to wait."],
  deny: ["bad", "Belfry would deny this."],
} as const;

/** The review of a request that builds a spend. */
export function building(question: string, details: string[], path: string, body?: object): Review {
  return {
    question,
    details: [...details, "Nothing is sent until you sign it."],
    async send(once) {
      const { id, state } = await call<SpendView>("POST", path, body, once);
      return state === "unsigned"
        ? `Spend ${id} is built. Sign it under Spends.`
        : `Spend ${id} was built before, and is ${state}.`;
    },
  };
}

function rateOf(typed: string | undefined): number | undefined {
  if (!typed?.trim()) return undefined;
  if (/^(\d+\.?\d*|\.\d+)$/.test(typed.trim())) return Number(typed);
  throw new Error("Write the fee rate as a number of sat/vB, such as 2.5.");
}

const rateInWords = (rate: number | undefined): string =>
  rate === undefined ? "the estimated fee rate" : `${rate} sat/vB`;

function FeeRate({ label = "Fee rate" }): JSX.Element {
  return <Field label={label} name="feeRate" hint="In sat/vB. By default, the estimate." />;
}

function Trial({ summary, verdict }: DryRun): JSX.Element {
  const [tone, words] = OUTCOMES[verdict.outcome];
  const against = verdict.checks.filter(({ result }) => result !== "pass");
  return (
    <div class={`notice ${tone}`}>
      <strong>{words}</strong>
      <Sentences lines={[...summary, ...against.map(({ rule, why }) => `${rule} ${why}`)]} />
    </div>
  );
}

export function Pay({ wallet }: { wallet: GuardedView }): JSX.Element {
  const assets = useAssets(wallet.network);
  const [path, isBitcoin] = [`guarded-wallets/${wallet.id}`, wallet.kind === "bitcoin"];
  function orderOf({ address = "", asset, amount = "", feeRate }: Values): object {
    const [payee, typed] = [address.trim(), amount.trim().toLowerCase()];
    if (!typed && !/^bitcoin:/i.test(payee)) throw new Error("Give an amount, or write all.");
    const units = typed === "all" || !typed ? typed || undefined : assets.unitsOf(asset, typed);
    return { recipients: [{ address: payee, asset, amount: units }], feeRate: rateOf(feeRate) };
  }
  async function review(values: Values): Promise<Review> {
    const order = orderOf(values);
    const { summary } = await call<Pick<DryRun, "summary">>("POST", `${path}/fee-quote`, order);
    return building("Build this payment?", summary, `${path}/spends`, order);
  }
  const run = async (values: Values): Promise<JSX.Element> => (
    <Trial {...(await call<DryRun>("POST", `${path}/dry-run`, orderOf(values)))} />
  );
  return (
    <Card title="Pay">
      <Form submit="Build it" review={review} trial={{ label: "Dry run", run }}>
        <Field
          label="To"
          name="address"
          hint={isBitcoin && "An address, or a bitcoin: payment link (BIP 21)."}
          required
        />
        <Field label="Asset" name="asset" options={assets.options} />
        <Field
          label="Amount"
          name="amount"
          hint={`Such as 0.25, or all.${isBitcoin ? " Leave it empty if the link has one." : ""}`}
          required={!isBitcoin}
        />
        {isBitcoin && <FeeRate />}
        <p class="muted">A dry run only says what the rules would do.</p>
      </Form>
    </Card>
  );
}

/** Spends of a Bitcoin wallet that pay only a fee. */
export function CoinsAndFees({ wallet }: { wallet: GuardedView }): JSX.Element {
  const assets = useAssets(wallet.network);
  const path = `guarded-wallets/${wallet.id}`;
  const later = "You see the fee before you sign.";
  async function consolidate({ below, feeRate }: Values): Promise<Review> {
    const [limit, rate] = [below?.trim(), rateOf(feeRate)];
    return building(
      `Merge the wallet's coins${limit ? ` below ${limit} BTC` : ""} into one, at ${rateInWords(rate)}?`,
      ["Anyone can then see that these coins have one owner.", later],
      `${path}/consolidate`,
      { below: limit ? assets.unitsOf(wallet.network, limit) : undefined, feeRate: rate },
    );
  }
  async function payForParent({ txid = "", feeRate }: Values): Promise<Review> {
    const body = { txid: txid.trim(), feeRate: rateOf(feeRate) };
    return building(
      `Pay a fee to bring transaction ${body.txid} up to ${rateInWords(body.feeRate)}?`,
      [later],
      `${path}/cpfp`,
      body,
    );
  }
  return (
    <Card title="Coins and fees">
      <details>
        <summary>Merge small coins</summary>
        <Form submit="Build the merge" review={consolidate}>
          <Field label="Only coins below" name="below" hint="In BTC. By default, of any size." />
          <FeeRate label="Fee rate of the merge" />
        </Form>
      </details>
      <details>
        <summary>Speed up a payment that you receive (CPFP)</summary>
        <Form submit="Build the child" review={payForParent}>
          <Field label="Unconfirmed transaction" name="txid" hint="Its txid." required />
          <FeeRate label="Fee rate of both together" />
        </Form>
      </details>
    </Card>
  );
}
