import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { isNetworkName } from "../../../src/lib/bitcoin/networks.ts";
import { call } from "../api.ts";
import { useData } from "../data.ts";
import type { GuardedView, SpareKeyView } from "../types.ts";
import { Card, Copyable, Problem } from "./basics.tsx";
import { Action, Field, Form, named, type Values } from "./forms.tsx";
import { KeyField, refuseSecret } from "./key-field.tsx";

const LAYOUTS = { standard: "Standard", bitgo: "BitGo's" };

async function make(values: Values): Promise<undefined> {
  for (const [field, value = ""] of Object.entries(values)) refuseSecret(field, value);
  const { id } = await call<GuardedView>("POST", "guarded-wallets", values);
  location.hash = `guarded/${id}`;
}

function BitcoinKeys(): JSX.Element {
  return (
    <>
      <Field
        label="Layout"
        name="layout"
        options={LAYOUTS}
        initial="standard"
        hint="Bitcoin Core and Electrum sign for the standard one. Electrum cannot sign for BitGo's."
      />
      <KeyField
        label="Your key"
        name="userKey"
        hint="An xpub after its [origin]. Or choose or drop the file that your device exports for a multisig, such as a Coldcard's JSON or a BSMS key record. Never a private key."
      />
      <KeyField label="Backup key" name="backupKey" hint="Likewise, from another seed." />
    </>
  );
}

function SafeOwners(): JSX.Element {
  return (
    <>
      <Field
        label="Your address"
        name="userKey"
        hint="The owner that signs day to day. Never a private key."
        required
      />
      <Field
        label="Backup address"
        name="backupKey"
        hint="Keep its private key away from yours."
        required
      />
    </>
  );
}

export function MakeWallet({ networks }: { networks: string[] }): JSX.Element {
  const [network = "", setNetwork] = useState(networks[0]);
  function onChange({ target }: Event): void {
    if (target instanceof HTMLSelectElement && target.name === "network") setNetwork(target.value);
  }
  return (
    <Card title="Make a wallet">
      <Form submit="Make it" send={make} onChange={onChange} keepsValues>
        <Field label="Name" name="name" required />
        <Field label="Group" name="group" />
        <Field
          label="Network"
          name="network"
          options={named(networks)}
          hint={!isNetworkName(network) && "Belfry deploys a new Safe there."}
        />
        {isNetworkName(network) ? <BitcoinKeys /> : <SafeOwners />}
      </Form>
    </Card>
  );
}

/** Changing a Safe's owners can take days, so Belfry's addresses stay listed until they are used. */
export function AdoptSafe({ networks }: { networks: string[] }): JSX.Element | null {
  const { data, error } = useData<{ keys: SpareKeyView[] }>("cosigner/keys");
  const chains = networks.filter((network) => !isNetworkName(network));
  if (chains.length === 0) return null;
  const keys = data?.keys ?? [];
  return (
    <Card title="Adopt a Safe that you have">
      <p>
        <strong>1. Get an address for Belfry.</strong> Belfry holds its key. Each address serves one
        Safe, and is listed here until then.
      </p>
      <Problem text={error} />
      {keys.map(({ address }) => (
        <Copyable key={address} text={address} />
      ))}
      <div class="actions">
        <Action act={async () => void (await call("POST", "cosigner/keys"))}>
          {keys.length > 0 ? "Get another address" : "Get an address"}
        </Action>
      </div>
      {keys.length > 0 && (
        <>
          <p>
            <strong>2. Make it an owner.</strong> In your app for Safes, add that address as an
            owner, or swap it for one. The Safe must end with three owners (you, your backup and
            Belfry), a threshold of 2, and no module or guard. Wait until the change is mined.
          </p>
          <p>
            <strong>3. Have Belfry check it.</strong> Belfry cannot see token allowances that the
            Safe gave earlier, or transactions that two owners have signed already.
          </p>
          <Form submit="Adopt it" send={make} keepsValues>
            <Field label="Name of the Safe" name="name" required />
            <Field label="Group of the Safe" name="group" />
            <Field label="Chain" name="network" options={named(chains)} />
            <Field label="Address of the Safe" name="safeAddress" required />
            <SafeOwners />
          </Form>
        </>
      )}
    </Card>
  );
}
