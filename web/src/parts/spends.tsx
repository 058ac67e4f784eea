import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted, moment } from "../format.ts";
import type { Tone } from "../protection.ts";
import type { GuardedView, SpendView } from "../types.ts";
import { Badge, Card, When } from "./basics.tsx";
import { Action, type Review } from "./forms.tsx";
import { Sentences } from "./guard.tsx";
import { building } from "./pay.tsx";
import { Signing } from "./signing.tsx";
import { Table } from "./table.tsx";

const TONES: Partial<Record<SpendView["state"], Tone>> = {
  confirmed: "good",
  waiting: "warn",
  denied: "bad",
  rejected: "bad",
};

const isCosigned = ({ state }: SpendView): boolean => state === "signed" || state === "broadcast";

function Waiting({ spend: { waiting, reasons } }: { spend: SpendView }): JSX.Element {
  const { needed = 0, approvedBy = [], readyAt = null, warning } = waiting ?? {};
  const voters = approvedBy.length > 0 ? `: ${approvedBy.join(", ")}` : "";
  const lines = [
    needed > 0 && `It has ${approvedBy.length} of ${counted(needed, "approval")}${voters}.`,
    warning !== undefined && warning,
    readyAt !== null && `It goes no sooner than ${moment(readyAt)}.`,
    ...reasons.map(({ rule, why }) => `${rule} ${why}`),
  ].filter((line) => line !== false);
  return (
    <div class="notice warn">
      <Sentences lines={lines.length > 0 ? lines : ["Belfry is checking it against the rules."]} />
      {waiting && <a href="#approvals">Go to Approvals</a>}
    </div>
  );
}

function speedingUp({ id, summary }: SpendView): Review {
  const question = `Build a replacement of spend ${id} with a higher fee? Only one of them can confirm.`;
  return building(question, [`Spend ${id} now:`, ...summary], `spends/${id}/speed-up`);
}

function cancelQuestion({ id, state, hold }: SpendView): string {
  const race = "builds a replacement that pays nobody. You then sign it, and it may come too late.";
  if (state === "broadcast" || hold?.state === "left") return `Cancel spend ${id}? That ${race}`;
  if (state !== "signed" || hold) return `Drop spend ${id}? It has not been sent.`;
  return `Cancel spend ${id}? If Belfry's signature has not left the tower, it is dropped. Otherwise this ${race}`;
}

function cancelling(spend: SpendView): Review {
  const { id, summary } = spend;
  return {
    question: cancelQuestion(spend),
    details: [`Spend ${id} now:`, ...summary],
    async send(once) {
      const reply = await call<SpendView>("POST", `spends/${id}/cancel`, undefined, once);
      if (reply.id !== id)
        return `Spend ${id} is not cancelled yet. Sign spend ${reply.id} for that.`;
      return undefined;
    },
  };
}

export function Spends({ wallet, mayAct }: { wallet: GuardedView; mayAct: boolean }): JSX.Element {
  const maySpeedUp = wallet.kind === "bitcoin" && wallet.state !== "frozen";
  const actionsOf = (spend: SpendView): JSX.Element => (
    <>
      {isCosigned(spend) && maySpeedUp && (
        <Action review={async () => speedingUp(spend)}>Speed up</Action>
      )}
      {(isCosigned(spend) || spend.state === "unsigned" || spend.state === "waiting") && (
        <Action review={async () => cancelling(spend)}>Cancel</Action>
      )}
    </>
  );
  function storyOf(spend: SpendView): JSX.Element {
    const { id, state, summary, error, txHash, requester, hold } = spend;
    return (
      <>
        <Sentences lines={summary} />
        <small class="line words">
          Spend {id}, by {requester}
        </small>
        {error && error !== hold?.words && <small class="line words">{error}</small>}
        {txHash && <code class="line">{txHash}</code>}
        {hold && (
          <p class={`notice words ${hold.state === "held" ? "warn" : "bad"}`}>{hold.words}</p>
        )}
        {state === "waiting" && <Waiting spend={spend} />}
        {mayAct && state === "unsigned" && <Signing id={id} />}
      </>
    );
  }
  return (
    <Card title="Spends">
      <div class="spends">
        <Table
          list={useList<SpendView>(`spends?guardedWalletId=${wallet.id}&limit=20`, "spends")}
          empty="Nothing has been spent."
          keyOf={({ id }) => id}
          columns={{
            Spend: storyOf,
            State: ({ state, hold }) =>
              hold?.state === "held" ? (
                <Badge tone="warn">held</Badge>
              ) : (
                <Badge tone={TONES[state] ?? "plain"}>{state}</Badge>
              ),
            Built: ({ createdAt }) => <When at={createdAt} />,
          }}
          actions={mayAct ? actionsOf : undefined}
        />
      </div>
    </Card>
  );
}
