import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { ApiError, call } from "./api.ts";
import { Code, Field, Form, NewPassword, Password, type Values } from "./parts/forms.tsx";
import { setSession } from "./session.ts";

async function enter(route: string, body: object): Promise<undefined> {
  const { token } = await call<{ token: string }>("POST", route, body);
  setSession({ token });
}

const EMAIL = <Field label="Email" name="email" type="email" autoComplete="username" required />;
const BELL = <img src="bell.svg" alt="" width="48" height="48" />;

export function SignIn(): JSX.Element {
  const [needsCode, setNeedsCode] = useState(false);
  const send = (values: Values): Promise<undefined> =>
    enter("auth/login", values).catch((error: unknown) => {
      if (!(error instanceof ApiError) || error.code !== "TOTP_REQUIRED" || needsCode) throw error;
      setNeedsCode(true);
      throw new Error("Now add the code from your authenticator.");
    });
  return (
    <main class="door">
      {BELL}
      <h1>Sign in to Belfry</h1>
      <Form submit="Sign in" send={send}>
        {EMAIL}
        <Password />
        {needsCode && <Code />}
      </Form>
      <p class="muted">
        A new tower prints a set-up link when it starts. If you are locked out, run{" "}
        <code>belfry account</code> on it.
      </p>
    </main>
  );
}

export function SetUp({ token }: { token: string }): JSX.Element {
  async function send(values: Values): Promise<undefined> {
    await enter("auth/setup", { ...values, token });
    location.replace("#overview");
  }
  return (
    <main class="door">
      {BELL}
      <h1>Make this tower yours</h1>
      <p>Its owner sees every vault and alert on it. This link works once.</p>
      <Form submit="Make my account" send={send}>
        {EMAIL}
        <NewPassword />
      </Form>
      <p>
        <a href="#overview">Sign in instead</a>
      </p>
    </main>
  );
}
