import type { JSX } from "preact";
import { SCOPES } from "../../../src/core/http/access.ts";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { wordsOf } from "../format.ts";
import { Badge, Card, ShownOnce, When } from "../parts/basics.tsx";
import { Action, Choices, Field, Form, named, type Values } from "../parts/forms.tsx";
import { Pairing } from "../parts/pairing.tsx";
import { Table } from "../parts/table.tsx";
import type { KeyView } from "../types.ts";
import type { PageProps } from "./page.ts";

async function make(
  { name, expiresAt, allowedIps, signed }: Values,
  all: FormData,
): Promise<JSX.Element> {
  const { apiKey } = await call<{ apiKey: string }>("POST", "keys", {
    name,
    scopes: all.has("scopes") ? all.getAll("scopes") : undefined,
    expiresAt: expiresAt && new Date(`${expiresAt}T23:59:59`).getTime(),
    allowedIps: wordsOf(allowedIps),
    signed: signed && true,
  });
  return <ShownOnce what="key" text={apiKey} />;
}

export function Keys({ me, overview }: PageProps): JSX.Element {
  const keys = useList<KeyView>("keys?limit=50", "keys");
  const stateOf = ({ revokedAt, expiresAt }: KeyView): JSX.Element => {
    const expired = expiresAt !== null && expiresAt <= Date.now();
    if (!revokedAt && !expired) return <Badge tone="good">Active</Badge>;
    return <Badge tone="plain">{revokedAt ? "Revoked" : "Expired"}</Badge>;
  };
  const revocation = ({ id, prefix, revokedAt, workspaceId }: KeyView): JSX.Element | false =>
    !revokedAt &&
    workspaceId === me.workspaceId && (
      <Action
        ask={`Revoke ${prefix}…? Whatever uses it stops working at once.`}
        act={async () => void (await call("DELETE", `keys/${id}`))}
      >
        Revoke
      </Action>
    );
  return (
    <>
      <Card title="Keys for programs">
        <p class="muted">
          A program sends its key as <code>X-API-Key</code>. <a href="api/docs">Browse the API</a>
        </p>
        <Table
          list={keys}
          empty="You have no key to this workspace. Make one below."
          keyOf={({ id }) => id}
          columns={{
            Key: ({ name, prefix, token }) => (
              <>
                <bdi>{name}</bdi>
                <code class="line">{prefix}…</code>
                {token && (
                  <small class="line">An access token, which spends only while unlocked</small>
                )}
              </>
            ),
            State: stateOf,
            Holder: ({ ownerEmail }) => ownerEmail,
            Scopes: ({ scopes }) => scopes?.join(", ") ?? "All",
            From: ({ allowedIps }) => allowedIps?.join(", ") ?? "Anywhere",
            Expires: ({ expiresAt }) => <When at={expiresAt} />,
          }}
          actions={revocation}
        />
      </Card>
      <Card title="Make a key">
        <Form submit="Make it" send={make}>
          <Field label="Name" name="name" />
          <Choices label="Limit it to these scopes" name="scopes" options={named(SCOPES)} />
          <Field
            label="Last day"
            name="expiresAt"
            type="date"
            hint="Without one, it never expires."
          />
          <Field
            label="Allowed addresses"
            name="allowedIps"
            hint="IP addresses or CIDR ranges, separated by commas. Without any, it works from anywhere."
          />
          <Choices
            label="Signing"
            name="signed"
            options={{ yes: "Accept only requests signed by BitGo's Auth V3" }}
          />
        </Form>
      </Card>
      {overview?.cosigner && <Pairing />}
    </>
  );
}
