import type { JSX } from "preact";
import { useRef } from "preact/hooks";
import { call } from "../api.ts";
import { useData, useList } from "../data.ts";
import type { Tone } from "../protection.ts";
import type { DryRun, GuardedView, SpendView } from "../types.ts";
import { Badge, Card, Copyable, When } from "./basics.tsx";
import { Action, Choices, Field, Form, review, type Values } from "./forms.tsx";
import { Sentences, useAssets } from "./guard.tsx";
import { Table } from "./table.tsx";

const TONES: Partial<Record<SpendView["state"], Tone>> = {
  confirmed: "good",
  waiting: "warn",
  denied: "bad",
  rejected: "bad",
};
const OUTCOMES = {
  sign: ["good", "Belfry would sign this at once."],
  wait: ["warn", "This would have to wait."],
  deny: ["bad", "Belfry would deny this."],
} as const;

const newKey = (): string => crypto.getRandomValues(new Uint32Array(4)).join("-");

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
  // Pressing again after a lost reply builds nothing more.
  const key = useRef(newKey());
  async function send({
    address,
    asset,
    amount = "",
    feeRate,
    dry,
  }: Values): Promise<JSX.Element | string> {
    const recipients = [
      { address, asset, amount: amount.trim() === "all" ? "all" : assets.unitsOf(asset, amount) },
    ];
    const order = { recipients, feeRate: feeRate && Number(feeRate) };
    const path = `guarded-wallets/${wallet.id}`;
    if (dry) return <Trial {...(await call<DryRun>("POST", `${path}/dry-run`, order))} />;
    const { id } = await call<SpendView>("POST", `${path}/spends`, order, {
      "x-idempotency-key": key.current,
    });
    key.current = newKey();
    return `Spend ${id} is built. Sign it below.`;
  }
  return (
    <Card title="Pay">
      <Form submit="Build it" send={send}>
        <Field label="To" name="address" required />
        <Field label="Asset" name="asset" options={assets.options} />
        <Field label="Amount" name="amount" hint="Such as 0.25, or all." required />
        {wallet.kind === "bitcoin" && (
          <Field label="Fee rate" name="feeRate" hint="In sat/vB. By default, the estimate." />
        )}
        <Choices label="Dry run" name="dry" options={{ yes: "Only say what the rules would do" }} />
      </Form>
    </Card>
  );
}

function Signing({ id }: { id: number }): JSX.Element {
  const spend = useData<SpendView>(`spends/${id}`).data;
  const field = spend?.psbt ? "psbt" : "signature";
  async function send({ signed }: Values): Promise<undefined> {
    review(
      `Hand this in? If the rules allow it, Belfry signs and sends it.\n\n${spend?.summary.join("\n")}`,
    );
    await call("POST", `spends/${id}/sign`, { [field]: signed });
  }
  return (
    <details>
      <summary>Sign it</summary>
      <Copyable text={`belfry wallet sign --spend ${id} --sheet <sheet> --key <key>`} />
      <p>Or give this to any signer:</p>
      <div class="field">
        <textarea
          readOnly
          rows={3}
          aria-label={`What to sign for spend ${id}`}
          value={spend?.psbt ?? JSON.stringify(spend?.typedData ?? "")}
        />
      </div>
      <Form submit="Hand it in" send={send}>
        <Field label={spend?.psbt ? "Signed PSBT" : "Signature"} name="signed" lines={3} required />
      </Form>
    </details>
  );
}

export function Spends({ wallet, mayAct }: { wallet: GuardedView; mayAct: boolean }): JSX.Element {
  function actionsOf({ id, state }: SpendView): JSX.Element {
    const post = (verb: string) => async (): Promise<undefined> =>
      void (await call("POST", `spends/${id}/${verb}`));
    const out = state === "signed" || state === "broadcast";
    const ask = out
      ? "Build a replacement that pays nobody? You then sign it, and it may come too late."
      : "Drop this spend?";
    return (
      <>
        {out && wallet.kind === "bitcoin" && <Action act={post("speed-up")}>Speed up</Action>}
        {(out || state === "unsigned" || state === "waiting") && (
          <Action ask={ask} act={post("cancel")}>
            Cancel
          </Action>
        )}
      </>
    );
  }
  return (
    <Card title="Spends">
      <Table
        list={useList<SpendView>(`spends?guardedWalletId=${wallet.id}&limit=20`, "spends")}
        empty="Nothing has been spent."
        keyOf={({ id }) => id}
        columns={{
          Spend: ({ id, state, summary, error, txHash, requester, replacesId }) => (
            <>
              <Sentences lines={summary} />
              <small class="line">
                Spend {id}, by {requester}
                {replacesId !== null && `, in place of spend ${replacesId}`}
              </small>
              {error && <small class="line words">{error}</small>}
              {txHash && <code class="line">{txHash}</code>}
              {mayAct && state === "unsigned" && <Signing id={id} />}
            </>
          ),
          State: ({ state }) => <Badge tone={TONES[state] ?? "plain"}>{state}</Badge>,
          Built: ({ createdAt }) => <When at={createdAt} />,
        }}
        actions={mayAct ? actionsOf : undefined}
      />
    </Card>
  );
}
