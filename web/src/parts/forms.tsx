import type { ComponentChildren, InputHTMLAttributes, JSX } from "preact";
import { useEffect, useId, useRef, useState } from "preact/hooks";
import { messageOf } from "../api.ts";
import { forPerson } from "../errors.ts";
import { refresh } from "../live.ts";
import { type Parent, Problem } from "./basics.tsx";

/** What the work of a form or a button has to tell, if anything. */
type Outcome = Promise<ComponentChildren>;

/** Thrown by work that its user has called off. */
class Declined extends Error {}

/** The review step of what moves coins or cannot be undone. It throws unless the user agrees. */
export function review(question: string): void {
  if (!confirm(question)) throw new Declined();
}

interface Working {
  busy: boolean;
  outcome: JSX.Element;
  /** Resolves to whether it went well. */
  run(work: () => Outcome, form?: HTMLFormElement): Promise<boolean>;
}

function useWork(): Working {
  const [state, setState] = useState<{ busy?: true; said?: ComponentChildren; error?: string }>({});
  const { busy = false, said, error } = state;
  // A second click can come before the next render.
  const isWorking = useRef(false);
  const shown = useRef<HTMLDivElement>(null);
  useEffect(() => {
    if (said || error) shown.current?.scrollIntoView({ block: "nearest" });
  }, [said, error]);
  return {
    busy,
    outcome: (
      <div ref={shown} class="outcome" aria-live="polite">
        <Problem text={error} />
        {typeof said === "string" ? <p class="notice good words">{said}</p> : said}
      </div>
    ),
    async run(work, form) {
      if (isWorking.current) return false;
      isWorking.current = true;
      setState({ busy: true });
      try {
        setState({ said: await work() });
        return true;
      } catch (failure) {
        setState(failure instanceof Declined ? {} : { error: forPerson(messageOf(failure), form) });
        return false;
      } finally {
        isWorking.current = false;
        refresh();
      }
    },
  };
}

/** Fields that were left empty are absent. */
export type Values = Partial<Record<string, string>>;

interface FormProps extends Parent {
  submit: string;
  send(values: Values, all: FormData): Outcome;
  /** For a form whose fields depend on each other. */
  onChange?(event: Event): void;
  onReset?(): void;
  /** For a form that only shows what a next step would do. */
  keepsValues?: boolean;
}

/** What was typed stays when it is refused. */
export function Form({
  submit,
  send,
  children,
  keepsValues,
  ...listeners
}: FormProps): JSX.Element {
  const { busy, outcome, run } = useWork();
  async function onSubmit(event: SubmitEvent): Promise<void> {
    event.preventDefault();
    const form = event.currentTarget as HTMLFormElement;
    const all = new FormData(form);
    const values = Object.fromEntries([...all].filter(([, value]) => value !== "")) as Values;
    if ((await run(() => send(values, all), form)) && !keepsValues) form.reset();
  }
  return (
    <form method="post" onSubmit={onSubmit} {...listeners}>
      {children}
      <button type="submit" class="primary" aria-disabled={busy}>
        {submit}
      </button>
      {outcome}
    </form>
  );
}

interface ActionProps extends Parent {
  act(): Outcome;
  /** A question to be agreed to first. */
  ask?: string | undefined;
  kind?: "danger" | undefined;
}

/** It is never `disabled` while it works, as that would cost a keyboard its place. */
export function Action({ act, ask, kind, children }: ActionProps): JSX.Element {
  const { busy, outcome, run } = useWork();
  // `detail` counts the clicks of a double click.
  const onClick = ({ detail }: MouseEvent): unknown =>
    detail < 2 && (!ask || confirm(ask)) && run(act);
  return (
    <>
      <button type="button" class={kind} aria-disabled={busy} onClick={onClick}>
        {children}
      </button>
      {outcome}
    </>
  );
}

interface FieldProps {
  label: string;
  name: string;
  hint?: ComponentChildren;
  required?: boolean;
  /** A list to choose from, as values and their labels. */
  options?: Record<string, string>;
  /** The label of a first choice that leaves the field out. */
  none?: string;
  lines?: number;
  type?: "text" | "email" | "password" | "date" | "number";
  /** For a number that need not be whole. */
  step?: "any";
  initial?: string | undefined;
  autoComplete?: InputHTMLAttributes["autoComplete"];
}

export function Field(props: FieldProps): JSX.Element {
  const {
    label,
    name,
    hint,
    required,
    options,
    lines,
    type = "text",
    autoComplete = "off",
  } = props;
  const id = useId();
  const common = { id, name, required, "aria-describedby": hint ? `${id}-hint` : undefined };
  const typed = { ...common, autoComplete, autoCapitalize: "none", spellcheck: false } as const;
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {options && (
        <select {...common}>
          {props.none && <option value="">{props.none}</option>}
          {Object.entries(options).map(([value, text]) => (
            <option key={value} value={value}>
              {text}
            </option>
          ))}
        </select>
      )}
      {lines && <textarea {...typed} rows={lines} />}
      {!options && !lines && (
        <input
          {...typed}
          step={props.step}
          defaultValue={props.initial}
          {...({ type } as { type: "text" })}
        />
      )}
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  );
}

interface ChoicesProps {
  label: string;
  name: string;
  options: Record<string, string>;
  chosen?: string[];
}

export function Choices({ label, name, options, chosen = [] }: ChoicesProps): JSX.Element {
  return (
    <fieldset>
      <legend>{label}</legend>
      {Object.entries(options).map(([value, text]) => (
        <label key={value}>
          <input
            type="checkbox"
            name={name}
            value={value}
            defaultChecked={chosen.includes(value)}
          />
          {text}
        </label>
      ))}
    </fieldset>
  );
}

/** Options that are their own labels. */
export function named(values: readonly string[]): Record<string, string> {
  return Object.fromEntries(values.map((value) => [value, value]));
}

export function NewPassword({ label = "Password", name = "password" }): JSX.Element {
  const hint = "At least 10 characters, with a capital, a small letter and a digit.";
  return <Field {...{ label, name, hint }} type="password" autoComplete="new-password" required />;
}

export function Password(): JSX.Element {
  return (
    <Field
      label="Password"
      name="password"
      type="password"
      autoComplete="current-password"
      required
    />
  );
}

export function Code(): JSX.Element {
  return <Field label="Authenticator code" name="totp" autoComplete="one-time-code" required />;
}
