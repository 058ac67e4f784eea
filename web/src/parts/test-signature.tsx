// Until the user's key has signed for a wallet, coins that are paid to it may be stuck.
import type { JSX } from "preact";
import { call } from "../api.ts";
import { useData } from "../data.ts";
import { Copyable, Problem } from "./basics.tsx";
import { Form, type Values } from "./forms.tsx";
import { bodyOf, SignedFields, type ToSign, towerFlag, Unsigned } from "./signing.tsx";

function Exchange({ id }: { id: number }): JSX.Element {
  const path = `guarded-wallets/${id}/test-signature`;
  const { data: test, error } = useData<ToSign>(path);
  if (!test) return <Problem text={error} />;
  const send = async ({ pasted }: Values, all: FormData): Promise<undefined> =>
    void (await call("POST", path, await bodyOf(test, all.get("file") as File, pasted)));
  return (
    <>
      <p>
        {test.psbt
          ? "The test moves a made-up coin of 100,000 sats to this wallet's own change, for a fee of 200 sats."
          : "The test sends 0 ETH from the Safe to itself, with a nonce that the Safe will never reach."}{" "}
        It can never confirm. If your signer shows anything else, do not sign.
      </p>
      <Unsigned request={test} file={`test-${id}`} label="The test to sign" />
      <Form submit="Check the signature" send={send}>
        <SignedFields request={test} />
      </Form>
      <p>
        With a key file, and <a href="#keys">an API key</a> in{" "}
        <code class="whole">BELFRY_API_KEY</code>:
      </p>
      <Copyable text={`belfry wallet test --sheet <sheet> --key <key> ${towerFlag()}`} />
    </>
  );
}

export function UnprovenKey({ id, mayAct }: { id: number; mayAct: boolean }): JSX.Element {
  return (
    <>
      <p class="notice warn">
        Your key has not signed for this wallet yet. If your signer cannot, coins that you pay in
        may be stuck. Sign a test first: it needs no coins.
      </p>
      {mayAct && (
        <details class="signing">
          <summary>Sign a test</summary>
          <Exchange id={id} />
        </details>
      )}
    </>
  );
}
