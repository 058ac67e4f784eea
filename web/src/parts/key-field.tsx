import type { JSX } from "preact";
import { useId, useRef, useState } from "preact/hooks";
import { messageOf } from "../api.ts";
import { requirePublic } from "../secrets.ts";
import { textOf } from "../text-files.ts";
import { Problem } from "./basics.tsx";
import { Field } from "./forms.tsx";

const EVM_KEY = /^\s*(0x)?[0-9a-f]{64}\s*$/i;

/** What the API takes. No device's file of keys comes near it. */
const LARGEST_FILE = 20_000;

/** Checked on the page, because a tower that has seen one of your keys holds two. */
export function refuseSecret(subject: string, text: string): void {
  try {
    if (EVM_KEY.test(text))
      throw new Error("It looks like a private key, so it was not sent. Give its address.");
    requirePublic(text);
  } catch (error) {
    throw new Error(`${subject}: ${messageOf(error)}`);
  }
}

async function keyTextOf(files: FileList): Promise<string> {
  const [file, another] = files;
  if (!file || another) throw new Error("Give one file for each key.");
  const notKeys = new Error(`${file.name} is not a device's export of its public keys.`);
  if (file.size > LARGEST_FILE) throw notKeys;
  const text = await textOf(file);
  refuseSecret(file.name, text);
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
      setRefusal(messageOf(error));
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
