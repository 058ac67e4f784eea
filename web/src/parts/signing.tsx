// Takes an unsigned spend to the user's signer, and their signature back.
import type { JSX } from "preact";
import { call, save } from "../api.ts";
import { useData } from "../data.ts";
import { decodeText } from "../text-files.ts";
import type { SpendView } from "../types.ts";
import { Copyable, Problem } from "./basics.tsx";
import { Action, Field, Form, type Review, type Values } from "./forms.tsx";
import { refuseSecret } from "./key-field.tsx";

/** In base64, more would pass the limit of the route that takes it. */
const MAX_FILE_BYTES = 12_000_000;

const PSBT_MAGIC = "cHNidP";

/** A binary PSBT, which begins with BIP 174's magic bytes, in base64. Any other file as text. */
async function textOf(file: File): Promise<string> {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const binary = Array.from(bytes, (byte) => String.fromCharCode(byte)).join("");
  if (binary.startsWith("psbt\xff")) return btoa(binary);
  // A transaction begins with its version, in four bytes.
  if (binary.startsWith("\0\0\0", 1))
    return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
  return decodeText(bytes);
}

export type ToSign = Pick<SpendView, "psbt" | "typedData">;

export async function bodyOf({ psbt }: ToSign, file: File, pasted = ""): Promise<object> {
  if (file.name && pasted.trim()) throw new Error("Give a file or pasted text, not both.");
  if (file.name && file.size === 0) throw new Error(`The file ${file.name} is empty.`);
  if (file.size > MAX_FILE_BYTES) throw new Error(`The file ${file.name} is too large.`);
  // Mail and terminals wrap long lines.
  const given = file.name ? await textOf(file) : pasted;
  const text = given.replace(/\s/g, "");
  // A piece of a PSBT's base64 can have the shape of a key.
  if (!text.includes(PSBT_MAGIC)) refuseSecret(file.name || "What you pasted", given);
  if (!text) throw new Error("Choose the signed file, or paste what it holds.");
  return psbt ? { psbt: text } : { signature: text };
}

function saveUnsigned({ psbt, typedData }: ToSign, file: string): undefined {
  if (!psbt) return save(new Blob([JSON.stringify(typedData)]), `${file}.json`);
  const bytes = Uint8Array.from(atob(psbt), (character) => character.charCodeAt(0));
  return save(new Blob([bytes]), `${file}.psbt`);
}

/** The address by which this browser reaches the tower, with a proxy's prefix if there is one. */
export const towerFlag = (): string =>
  `--tower ${new URL(".", location.href).href.replace(/\/$/, "")}`;

export function Unsigned(props: { request: ToSign; file: string; label: string }): JSX.Element {
  const { request, file, label } = props;
  return (
    <>
      <div class="actions">
        <Action act={async () => saveUnsigned(request, file)}>
          {request.psbt ? "Save the PSBT" : "Save the typed data"}
        </Action>
      </div>
      <div class="field">
        <textarea
          readOnly
          rows={3}
          aria-label={label}
          value={request.psbt ?? JSON.stringify(request.typedData)}
        />
      </div>
    </>
  );
}

export function SignedFields({ request: { psbt } }: { request: ToSign }): JSX.Element {
  return (
    <>
      <Field label="Signed file" name="file" type="file" hint={psbt && "Binary or text."} />
      <Field
        label={psbt ? "Signed PSBT" : "Signature"}
        name="pasted"
        hint="Paste it here if you have no file."
        lines={3}
      />
    </>
  );
}

function Commands({ id }: { id: number }): JSX.Element {
  const tower = towerFlag();
  return (
    <details>
      <summary>Or use the command line</summary>
      <p>
        On any machine, put <a href="#keys">an API key of your own</a> in{" "}
        <code class="whole">BELFRY_API_KEY</code>, so that the spend is signed in your name. With a
        key file:
      </p>
      <Copyable text={`belfry wallet sign --spend ${id} --sheet <sheet> --key <key> ${tower}`} />
      <p>With a file that another signer has signed:</p>
      <Copyable text={`belfry wallet submit --spend ${id} <file> ${tower}`} />
    </details>
  );
}

function Exchange({ spend }: { spend: SpendView }): JSX.Element {
  const { id, summary } = spend;
  async function review({ pasted }: Values, all: FormData): Promise<Review> {
    const body = await bodyOf(spend, all.get("file") as File, pasted);
    return {
      question: "Hand this in? If the rules allow it, Belfry signs and sends it.",
      details: summary,
      send: async (once) => void (await call("POST", `spends/${id}/sign`, body, once)),
    };
  }
  return (
    <>
      <p>Take this to your signer, and check there whom it pays and how much.</p>
      <Unsigned request={spend} file={`spend-${id}`} label={`What to sign for spend ${id}`} />
      <Form submit="Hand it in" review={review}>
        <SignedFields request={spend} />
      </Form>
      <Commands id={id} />
    </>
  );
}

export function Signing({ id }: { id: number }): JSX.Element {
  const { data: spend, error } = useData<SpendView>(`spends/${id}`);
  return (
    <details class="signing">
      <summary>Sign it</summary>
      <Problem text={error} />
      {spend && (spend.psbt || spend.typedData) && <Exchange spend={spend} />}
    </details>
  );
}
