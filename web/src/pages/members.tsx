import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { counted } from "../format.ts";
import { Badge, Card, When } from "../parts/basics.tsx";
import { Action, Field, Form, NewPassword, review, type Values } from "../parts/forms.tsx";
import { Table } from "../parts/table.tsx";
import type { AccountView, MemberView } from "../types.ts";
import type { PageProps } from "./page.ts";

const ROLES = {
  viewer: "Viewer: sees everything here",
  spender: "Spender: also adds vaults and answers alerts",
  admin: "Admin: also manages channels and members",
};

/** The row goes with the member, so what there is to say cannot stand in it. */
async function remove(accountId: string, self: boolean): Promise<undefined> {
  const { webhookIds } = await call<{ webhookIds: number[] }>("DELETE", `members/${accountId}`);
  if (self || webhookIds.length === 0) return;
  const channels = counted(webhookIds.length, "channel");
  alert(
    `They had made ${channels}, which Belfry has paused. Check under Channels that alerts still reach you.`,
  );
}

export function Members({ me }: PageProps): JSX.Element {
  const members = useList<MemberView>("members", "members");
  const admin = me.role === "admin";

  async function grant({ email, role }: Values): Promise<string> {
    const known = members.data?.find((one) => one.email === email?.toLowerCase());
    if (known?.role === "admin" && role !== "admin")
      review(
        `${email} would no longer be an admin, and the channels that they made would be paused. Go on?`,
      );
    if (known) await call("PUT", `members/${known.accountId}`, { role });
    else await call("POST", "members", { email, role });
    return `${email} now has the role ${role}.`;
  }

  function removalOf({ accountId, email, founder }: MemberView): JSX.Element | null {
    const self = accountId === me.accountId;
    if (founder || !(admin || self)) return null;
    return (
      <Action
        ask={`Take ${email} out of this workspace, revoke their keys to it, and pause their channels?`}
        act={() => remove(accountId, self)}
      >
        {self ? "Leave" : "Remove"}
      </Action>
    );
  }

  return (
    <>
      <Card title="This workspace">
        <Table
          list={members}
          empty="It has no members."
          keyOf={({ accountId }) => accountId}
          columns={{
            Email: ({ email }) => email,
            Role: ({ role, founder }) => (founder ? `${role}, founder` : role),
            Added: ({ addedAt }) => <When at={addedAt} />,
          }}
          actions={removalOf}
        />
      </Card>
      {admin && (
        <Card title="Add a member, or change a role">
          <Form submit="Give the role" send={grant}>
            <Field
              label="Member's email"
              name="email"
              type="email"
              hint="They need an account on this tower, which its owner can make."
              required
            />
            <Field label="Role" name="role" options={ROLES} />
          </Form>
        </Card>
      )}
      {me.owner && me.workspaceId === me.workspaces[0]?.id && <Accounts />}
    </>
  );
}

function disablingOf({ accountId, email, owner, disabled }: AccountView): JSX.Element | false {
  const ask = `Disable ${email}? They could no longer sign in, use their keys or stand a rescue down. Their coins would still be watched and rescued.`;
  const act = async (): Promise<undefined> =>
    void (await call("PATCH", `accounts/${accountId}`, { disabled: !disabled }));
  return (
    !owner && (
      <Action ask={disabled ? undefined : ask} act={act}>
        {disabled ? "Enable" : "Disable"}
      </Action>
    )
  );
}

function Accounts(): JSX.Element {
  const make = (values: Values): Promise<string> =>
    call("POST", "accounts", values).then(() => `${values.email} can sign in now.`);
  return (
    <Card title="Every account on this tower">
      <Table
        list={useList<AccountView>("accounts?limit=25", "accounts")}
        empty="There are no more."
        keyOf={({ accountId }) => accountId}
        columns={{
          Email: ({ email, owner, disabled }) => (
            <>
              {email}
              {owner && ", the owner"} {disabled && <Badge tone="plain">Disabled</Badge>}
            </>
          ),
          Workspace: ({ workspaceId }) => workspaceId,
          Made: ({ createdAt }) => <When at={createdAt} />,
        }}
        actions={disablingOf}
      />
      <Form submit="Make an account" send={make}>
        <Field label="New account's email" name="email" type="email" required />
        <NewPassword label="Its first password" />
      </Form>
    </Card>
  );
}
