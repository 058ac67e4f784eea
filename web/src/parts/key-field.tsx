import type { JSX } from "preact";
import { useId, useRef, useState } from "preact/hooks";
import { holdsPrivateKey } from "../../../src/lib/bitcoin/private-keys.ts";
import { Problem } from "./basics.tsx";
import { Field } from "./forms.tsx";

const SEED_WORDS = /^\s*([a-z]{3,8}\s+){11,23}[a-z]{3,8}\s*$/i;
const EVM_KEY = /^\s*(0x)?[0-9a-f]{64}\s*$/i;

/** What the API takes. No device's file of keys comes near it. */
const LARGEST_FILE = 20_000;

/** Checked on the page, because a tower that has seen one of your keys holds two. */
export const isSecret = (text: string): boolean =>
  holdsPrivateKey(text) || SEED_WORDS.test(text) || EVM_KEY.test(text);

export const SECRET_KEPT = "it is a private key or a seed, and was not sent. Give the public key.";

async function keyTextOf(files: FileList): Promise<string> {
  const [file, another] = files;
  if (!file || another) throw new Error("Give one file for each key.");
  const notKeys = new Error(`${file.name} is not a device's export of its public keys.`);
  if (file.size > LARGEST_FILE) throw notKeys;
  const bytes = new Uint8Array(await file.arrayBuffer());
  const mark = `${bytes[0]} ${bytes[1]}`;
  const encoding = { "255 254": "utf-16le", "254 255": "utf-16be" }[mark];
  const text = new TextDecoder(encoding).decode(bytes);
  if (isSecret(text)) throw new Error(`${file.name}: ${SECRET_KEPT}`);
  if (text.includes("\0") || text.trim() === "") throw notKeys;
  return text;
}

/** A Bitcoin public key, typed or taken from a file that is chosen or dropped here. */
export function KeyField({
  label,
  name,
  hint,
}: Record<"label" | "name" | "hint", string>): JSX.Element {
  const id = useId();
  const box = useRef<HTMLDivElement>(null);
  const picker = useRef<HTMLInputElement>(null);
  const [refusal, setRefusal] = useState<string>();

  async function take(files: FileList | null): Promise<void> {
    const [field, input] = [box.current?.querySelector("textarea"), picker.current];
    if (!files?.length || !field || !input) return;
    try {
      field.value = await keyTextOf(files);
      input.files = files;
      setRefusal(undefined);
    } catch (error) {
      // An earlier file's key must not pass for this one's.
      field.value = input.value = "";
      setRefusal((error as Error).message);
    }
  }

  function onDrag(event: DragEvent): void {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    if (event.type === "drop") void take(event.dataTransfer.files);
  }

  return (
    // biome-ignore lint/a11y/noStaticElementInteractions: the file field does the same
    <div ref={box} onDragOver={onDrag} onDrop={onDrag}>
      <Field {...{ label, name, hint }} lines={3} required />
      <div class="field drop">
        <label for={id}>{label}, from a file</label>
        <input
          ref={picker}
          id={id}
          type="file"
          onChange={({ currentTarget }) => take(currentTarget.files)}
        />
        <Problem text={refusal} />
      </div>
    </div>
  );
}
