import type { JSX } from "preact";
import { useId, useRef, useState } from "preact/hooks";
import { call } from "../api.ts";
import { counted } from "../format.ts";
import { requirePublic } from "../secrets.ts";
import { textOf } from "../text-files.ts";
import type { Preview } from "../types.ts";
import { Card } from "./basics.tsx";
import { Action, Choices, Field, Form, named, type Values } from "./forms.tsx";

export function FirstAddresses({ accounts }: Pick<Preview, "accounts">): JSX.Element {
  return (
    <>
      {accounts.map(({ kind, receive, change }) => (
        <div key={`${kind} ${receive}`} class="account">
          <strong>{kind}</strong>
          <small class="line">{change ? "First receiving address" : "Address"}</small>
          <code class="line">{receive ?? "This type of script has none."}</code>
          {change && <small class="line">First change address</small>}
          {change && <code class="line">{change}</code>}
        </div>
      ))}
    </>
  );
}

/** What Belfry made of a wallet, and what its user should do about it. */
export function Understood({ preview }: { preview: Omit<Preview, "overlaps"> }): JSX.Element {
  const { format, name, network, addresses, labels, notes, accounts } = preview;
  return (
    <>
      <p>
        Read as: {format}
        {name && (
          <>
            {" "}
            “<bdi>{name}</bdi>”
          </>
        )}
        {network && `, on ${network}`}
        {labels > 0 && `, with ${counted(labels, "label")}`}.
        {addresses > 1 && ` It begins with ${addresses.toLocaleString("en")} watched addresses.`}
      </p>
      <FirstAddresses accounts={accounts} />
      {addresses > 1 && (
        <p>
          {preview.firstAddressVerified && "The file's own first address matches. "}
          Check that your wallet shows the same addresses. If it does not, Belfry would watch
          another wallet.
        </p>
      )}
      {notes.map((note) => (
        <p key={note} class="notice warn">
          {note}
        </p>
      ))}
    </>
  );
}

interface Draft {
  body: object;
  preview: Preview;
}

export function AddWallet({ networks }: { networks: string[] }): JSX.Element {
  const id = useId();
  const picker = useRef<HTMLInputElement>(null);
  const [draft, setDraft] = useState<Draft>();
  const [isAdded, setAdded] = useState(false);
  // A new key empties the form.
  const [round, setRound] = useState(0);

  async function check({ address, label, network, cold }: Values): Promise<undefined> {
    requirePublic(address ?? "");
    const body = { address, label, network, cold: cold && true };
    setDraft({ body, preview: await call<Preview>("POST", "wallets/preview", body) });
    setAdded(false);
  }

  async function add({ body }: Draft): Promise<undefined> {
    await call("POST", "wallets", body);
    setDraft(undefined);
    setAdded(true);
    setRound(round + 1);
  }

  async function take(file: File | undefined): Promise<void> {
    const field = picker.current?.form?.querySelector("textarea");
    if (!file || !field) return;
    field.value = await textOf(file);
    field.form?.requestSubmit();
  }

  /** The import takes a file that is dropped anywhere else on the page. */
  function onDrop(event: DragEvent): void {
    if (event.dataTransfer?.files.length !== 1) return;
    event.preventDefault();
    event.stopPropagation();
    dispatchEvent(new DragEvent("dragleave", { dataTransfer: event.dataTransfer }));
    if (picker.current) picker.current.files = event.dataTransfer.files;
    void take(event.dataTransfer.files[0]);
  }

  return (
    <Card title="Add a wallet">
      {/* biome-ignore lint/a11y/noStaticElementInteractions: the file field does the same */}
      <div onDrop={onDrop} onInput={() => setDraft(undefined)}>
        <Form key={round} submit="Check it" send={check} keepsValues>
          <Field
            label="Address, xpub, descriptor or export"
            name="address"
            lines={3}
            hint="Never a private key, and never your seed words."
            required
          />
          <div class="field">
            <label for={id}>Or your wallet's file</label>
            <input
              ref={picker}
              id={id}
              type="file"
              aria-describedby={`${id}-hint`}
              onChange={({ currentTarget }) => take(currentTarget.files?.[0])}
            />
            <small id={`${id}-hint`}>
              Choose it, or drop it here. Sparrow, Nunchuk, Coldcard, Liana, Specter, Caravan,
              Electrum and Bitcoin Core all export one.
            </small>
          </div>
          <Field label="Label" name="label" />
          <Field
            label="Network"
            name="network"
            options={{ "": "Whichever fits", ...named(networks) }}
          />
          <Choices
            label="Guard"
            name="cold"
            options={{ yes: "It is cold: ring until answered at any spend" }}
          />
        </Form>
      </div>
      <div aria-live="polite">
        {draft && (
          <>
            <Understood preview={draft.preview} />
            {draft.preview.overlaps.map(({ id, label, isSame }) => (
              <p key={id} class="notice warn">
                {isSame
                  ? "It is watched already, as "
                  : "Its coins would count twice: it overlaps "}
                <a href={`#wallets/${id}`}>
                  <bdi>{label ?? "an unnamed wallet"}</bdi>
                </a>
                .
              </p>
            ))}
            <div class="actions">
              <Action act={() => add(draft)}>Watch it</Action>
            </div>
          </>
        )}
        {isAdded && <p class="notice good">The wallet is being watched.</p>}
      </div>
    </Card>
  );
}
