import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { ApiError } from "./api.ts";
import { useData } from "./data.ts";
import { useObserved } from "./observable.ts";
import type { Parent } from "./parts/basics.tsx";
import { Code, Field, Form, NewPassword, Password, type Values } from "./parts/forms.tsx";
import { enter, unended } from "./signing-in.ts";

const EMAIL = <Field label="Email" name="email" type="email" autoComplete="username" required />;
const BELL = <img src="bell.svg" alt="" width="48" height="48" />;

export function SignIn(): JSX.Element {
  const [needsCode, setNeedsCode] = useState(false);
  const { openSignup } = useData<{ openSignup: boolean }>("auth/options").data ?? {};
  const isStillValid = useObserved(unended) > 0;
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
      {isStillValid && (
        <p class="notice warn" role="alert">
          You are signed out of this browser, but the tower did not answer, so the session is still
          valid there. Keep this tab open and it will be ended. Otherwise it lasts up to a week, or
          until you change your password.
        </p>
      )}
      <Form submit="Sign in" send={send}>
        {EMAIL}
        <Password />
        {needsCode && <Code />}
      </Form>
      {openSignup && (
        <p>
          New here? <a href="#sign-up">Sign up</a>
        </p>
      )}
      <p class="muted">
        A new tower prints a set-up link when it starts. If you are locked out, run{" "}
        <code>belfry account</code> on it.
      </p>
    </main>
  );
}

interface NewAccountProps extends Parent {
  heading: string;
  route: string;
  token?: string;
}

function NewAccount({ heading, route, token, children }: NewAccountProps): JSX.Element {
  async function send(values: Values): Promise<undefined> {
    // Nobody would be shown the key.
    await enter(route, { ...values, token, key: false });
    location.replace("#overview");
  }
  return (
    <main class="door">
      {BELL}
      <h1>{heading}</h1>
      <p>{children}</p>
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

export function SetUp({ token }: { token: string }): JSX.Element {
  return (
    <NewAccount heading="Make this tower yours" route="auth/setup" token={token}>
      Its owner sees every vault and alert on it. This link works once.
    </NewAccount>
  );
}

export function SignUp(): JSX.Element {
  return (
    <NewAccount heading="Sign up for Belfry" route="auth/signup">
      You get a workspace of your own. The tower's owner can see its vaults and alerts.
    </NewAccount>
  );
}
