import type { ComponentChildren, JSX } from "preact";
import { useState } from "preact/hooks";
import { moment } from "../format.ts";
import type { Tone } from "../protection.ts";

export interface Parent {
  children: ComponentChildren;
}

export function Card({ title, children }: Parent & { title: string }): JSX.Element {
  return (
    <section class="card">
      <h2>{title}</h2>
      {children}
    </section>
  );
}

export function Badge({ tone, children }: Parent & { tone: Tone }): JSX.Element {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function When({
  at,
  otherwise = "Never",
}: {
  at: number | null;
  otherwise?: string;
}): JSX.Element {
  return at === null ? <span class="muted">{otherwise}</span> : <time>{moment(at)}</time>;
}

export function Problem({ text }: { text: string | undefined }): JSX.Element | null {
  if (!text) return null;
  return (
    <p class="notice bad" role="alert">
      {text}
    </p>
  );
}

/** Text to take elsewhere. Browsers give the clipboard only to https and localhost. */
export function Copyable({ text }: { text: string }): JSX.Element {
  const [copied, setCopied] = useState("");
  const copy = (): Promise<void> => navigator.clipboard.writeText(text).then(() => setCopied(text));
  return (
    <p class="copyable">
      <code>{text}</code>
      {isSecureContext && (
        <button type="button" onClick={copy}>
          {copied === text ? "Copied" : "Copy"}
        </button>
      )}
    </p>
  );
}

export function ShownOnce({ what, text }: { what: string; text: string }): JSX.Element {
  return (
    <div class="notice good">
      Keep this {what} now. It is not shown again.
      <Copyable text={text} />
    </div>
  );
}
