import type { JSX } from "preact";
import { useData, useList } from "../data.ts";
import { duration } from "../format.ts";
import { Badge, Card } from "../parts/basics.tsx";
import { Books } from "../parts/books.tsx";
import { Action, Field, Form, type Values } from "../parts/forms.tsx";
import { change } from "../parts/guard.tsx";
import { PendingChanges } from "../parts/pending-changes.tsx";
import { millisOf, RuleEditor } from "../parts/rule-editor.tsx";
import { Table } from "../parts/table.tsx";
import type {
  ApproverView,
  BookView,
  GuardedView,
  GuardView,
  PendingChangeView,
  RuleView,
} from "../types.ts";
import type { PageProps } from "./page.ts";

function Approvers({ isAdmin }: { isAdmin: boolean }): JSX.Element {
  const removal = ({ accountId }: ApproverView): JSX.Element => (
    <Action act={() => change("DELETE", `approvers/${accountId}`)}>Remove</Action>
  );
  return (
    <Card title="Approvers">
      <Table
        list={useList<ApproverView>("approvers", "approvers")}
        empty="There are none, so a spend that needs one expires, and a loosening waits out its delay."
        keyOf={({ accountId }) => accountId}
        columns={{ Member: ({ email }) => email }}
        actions={isAdmin ? removal : undefined}
      />
      {isAdmin && (
        <Form submit="Add the approver" send={(values) => change("POST", "approvers", values)}>
          <Field label="A member's email" name="email" type="email" required />
        </Form>
      )}
    </Card>
  );
}

function Settings({ guard }: { guard: GuardView }): JSX.Element {
  const send = async ({ changeDelay, approvalLife, fee, rate }: Values): Promise<string> =>
    change("PATCH", "cosigner", {
      changeDelayMs: millisOf(changeDelay),
      approvalLifeMs: millisOf(approvalLife),
      maxFeeSats: fee && Number(fee),
      maxFeeRate: rate && Number(rate),
    });
  return (
    <Card title="Settings">
      <Form submit="Save the settings" send={send}>
        <Field
          label="Hours that a loosening waits"
          name="changeDelay"
          hint={`Now ${duration(guard.changeDelayMs)}.`}
        />
        <Field
          label="Hours that a spend awaits approval"
          name="approvalLife"
          hint={`Now ${duration(guard.approvalLifeMs)}.`}
        />
        <Field
          label="Highest fee, in sats"
          name="fee"
          type="number"
          hint={`Now ${guard.maxFeeSats}.`}
        />
        <Field
          label="Highest fee rate, in sat/vB"
          name="rate"
          type="number"
          hint={`Now ${guard.maxFeeRate}.`}
        />
      </Form>
    </Card>
  );
}

export function Rules({ me }: PageProps): JSX.Element {
  const isAdmin = me.role === "admin";
  const { data, error } = useData<{ rules: RuleView[]; pending: PendingChangeView[] }>("rules");
  const rules = { data: data?.rules, error };
  const pending = data?.pending ?? [];
  const books = useList<BookView>("address-books", "books").data ?? [];
  const wallets = useList<GuardedView>("guarded-wallets", "wallets").data ?? [];
  const guard = useData<GuardView>("cosigner").data;
  const deletion = ({ id }: RuleView): JSX.Element => (
    <Action act={() => change("DELETE", `rules/${id}`)}>Delete</Action>
  );
  return (
    <>
      <Card title="In force">
        <Table
          list={rules}
          empty="There are no rules, so Belfry signs whatever your key has signed."
          keyOf={({ id }) => id}
          columns={{
            Rule: ({ id, name, description, warning }) => (
              <>
                <span class="words">
                  {id}. {name && <bdi>{name}: </bdi>}
                  {description}
                </span>{" "}
                {pending.some(({ ruleId, overtaken }) => ruleId === id && !overtaken) && (
                  <Badge tone="warn">A change is pending</Badge>
                )}
                {warning && <p class="notice warn words">{warning}</p>}
              </>
            ),
            For: ({ guardedWalletId: id }) => (
              <bdi>{id === null ? "Every wallet" : wallets.find((one) => one.id === id)?.name}</bdi>
            ),
          }}
          actions={isAdmin ? deletion : undefined}
        />
      </Card>
      {pending.length > 0 && <PendingChanges pending={pending} />}
      <div class="pair">
        {isAdmin && (
          <Card title="Write a rule">
            <RuleEditor rules={rules.data ?? []} books={books} wallets={wallets} />
          </Card>
        )}
        <div>
          <Approvers isAdmin={isAdmin} />
          {isAdmin && guard && <Settings guard={guard} />}
        </div>
      </div>
      <Books books={books} networks={guard?.networks ?? []} isAdmin={isAdmin} />
    </>
  );
}
