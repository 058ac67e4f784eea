import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { call } from "../api.ts";
import { Card, Copyable } from "../parts/basics.tsx";
import { Code, Form, NewPassword, Password, type Values } from "../parts/forms.tsx";
import { Qr } from "../parts/qr.tsx";
import type { PageProps } from "./page.ts";

export function Account({ me }: PageProps): JSX.Element {
  const change = (values: Values): Promise<string> =>
    call("POST", "auth/password", values).then(() => "It is changed. Other sessions have ended.");
  return (
    <div class="pair">
      <Card title="Change your password">
        <Form submit="Change it" send={change}>
          <Password />
          {me.totp && <Code />}
          <NewPassword label="New password" name="newPassword" />
        </Form>
      </Card>
      <Card title="Second factor">{me.totp ? <TotpOn /> : <TotpOff />}</Card>
    </div>
  );
}

function TotpOn(): JSX.Element {
  return (
    <Form
      submit="Turn it off"
      send={async (values) => void (await call("POST", "auth/totp/disable", values))}
    >
      <p>It is on: signing in takes a code from your authenticator.</p>
      <Password />
      <Code />
    </Form>
  );
}

function TotpOff(): JSX.Element {
  const [fresh, setFresh] = useState<{ secret: string; uri: string }>();
  if (!fresh) {
    return (
      <Form
        submit="Set it up"
        send={async (values) => void setFresh(await call("POST", "auth/totp", values))}
      >
        <p>It is off. With an authenticator app, a stolen password cannot answer your alerts.</p>
        <Password />
      </Form>
    );
  }
  return (
    <Form
      submit="Turn it on"
      send={async (values) => void (await call("POST", "auth/totp/confirm", values))}
    >
      <p>Scan this with your authenticator, or type the secret into it.</p>
      <Qr text={fresh.uri} label="The secret as a QR code" />
      <Copyable text={fresh.secret} />
      <Code />
    </Form>
  );
}
