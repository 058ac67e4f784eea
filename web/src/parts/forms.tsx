import type { ComponentChildren, InputHTMLAttributes, JSX } from "preact";
import { useEffect, useId, useRef, useState } from "preact/hooks";
import { ApiError, messageOf } from "../api.ts";
import { forPerson } from "../errors.ts";
import { refresh } from "../live.ts";
import { type Parent, Problem } from "./basics.tsx";

/** What the work of a form or a button has to tell, if anything. */
type Outcome = Promise<ComponentChildren>;

/** Thrown by work that its user has called off. */
class Declined extends Error {}

/** Asks about what cannot be undone, and throws unless the user agrees. For money, see `Review`. */
export function review(question: string): void {
  if (!confirm(question)) throw new Declined();
}

/**
 * The step before money moves. Give a `Form` or an `Action` a `review` that returns one, in place
 * of `send` or `act`. It should only read: `send` runs once the user has agreed.
 *
 *     review={async ({ to }) => ({
 *       question: `Send everything to ${to}?`,
 *       send: (once) => call("POST", path, { to }, once).then(() => "It is sent."),
 *     })}
 */
export interface Review {
  question: string;
  /** What would happen, a sentence to a line. */
  details?: string[];
  /** `once` is the headers with the idempotency key, which stays the same until a send succeeds. */
  send(once: Record<string, string>): Outcome;
}

const newKey = (): string => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** Returns a function that asks about a review and sends it. `typed` is what the form holds. */
function useReview(): (prepare: () => Promise<Review>, typed?: string) => Outcome {
  const key = useRef(newKey());
  const unanswered = useRef<{ typed: string; step: Review } | undefined>(undefined);
  return async (prepare, typed = "") => {
    // If the lost request went through, the balance has moved, and a new review would differ.
    const step = unanswered.current?.typed === typed ? unanswered.current.step : await prepare();
    review([step.question, step.details?.join("\n")].filter(Boolean).join("\n\n"));
    unanswered.current = undefined;
    try {
      const said = await step.send({ "x-idempotency-key": key.current });
      key.current = newKey();
      return said;
    } catch (failure) {
      const code = failure instanceof ApiError && failure.code;
      if (code === "UNREACHABLE") {
        unanswered.current = { typed, step };
        throw new Error(
          `${messageOf(failure)} It may have gone through. Pressing again here will not do it twice.`,
        );
      }
      if (code !== "IDEMPOTENCY_CONFLICT") throw failure;
      key.current = newKey();
      throw new Error(
        "Your earlier try went through, with what you had entered then, so this one was not made. Press again only if you want both.",
      );
    }
  };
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

type Sending =
  | { send(values: Values, all: FormData): Outcome; review?: undefined }
  | { review(values: Values, all: FormData): Promise<Review>; send?: undefined };

interface FormProps extends Parent {
  submit: string;
  /** A second button, which only says what the first would do. It leaves the form as it is. */
  trial?: { label: string; run(values: Values): Outcome };
  /** For a form whose fields depend on each other. */
  onChange?(event: Event): void;
  onReset?(): void;
  /** For a form that only shows what a next step would do. */
  keepsValues?: boolean;
}

/** What was typed stays when it is refused. */
export function Form(props: FormProps & Sending): JSX.Element {
  const { submit, trial, children, keepsValues, onChange, onReset } = props;
  const { busy, outcome, run } = useWork();
  const reviewed = useReview();
  async function onSubmit(event: SubmitEvent): Promise<void> {
    event.preventDefault();
    const form = event.currentTarget as HTMLFormElement;
    const all = new FormData(form);
    const values = Object.fromEntries([...all].filter(([, value]) => value !== "")) as Values;
    if (trial && event.submitter?.dataset.trial)
      return void (await run(() => trial.run(values), form));
    const typed = JSON.stringify([...all], (_, value: unknown) =>
      value instanceof File ? [value.name, value.size, value.size && value.lastModified] : value,
    );
    const work = (): Outcome =>
      props.review ? reviewed(() => props.review(values, all), typed) : props.send(values, all);
    if ((await run(work, form)) && !keepsValues) form.reset();
  }
  return (
    <form method="post" {...{ onSubmit, onChange, onReset }}>
      {children}
      <button type="submit" class="primary" aria-disabled={busy}>
        {submit}
      </button>
      {trial && (
        <button type="submit" data-trial="yes" aria-disabled={busy}>
          {trial.label}
        </button>
      )}
      {outcome}
    </form>
  );
}

type Acting =
  { act(): Outcome; review?: undefined } | { review(): Promise<Review>; act?: undefined };

interface ActionProps extends Parent {
  /** A question to be agreed to first. */
  ask?: string | undefined;
  kind?: "danger" | undefined;
}

/** It is never `disabled` while it works, as that would cost a keyboard its place. */
export function Action(props: ActionProps & Acting): JSX.Element {
  const { ask, kind, children } = props;
  const { busy, outcome, run } = useWork();
  const reviewed = useReview();
  const work = (): Outcome => (props.review ? reviewed(props.review) : props.act());
  // `detail` counts the clicks of a double click.
  const onClick = ({ detail }: MouseEvent): unknown =>
    detail < 2 && (!ask || confirm(ask)) && run(work);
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
  type?: "text" | "email" | "password" | "date" | "number" | "file";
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
            <option key={value} value={value} {...{ defaultSelected: value === props.initial }}>
              {text}
            </option>
          ))}
        </select>
      )}
      {lines && <textarea {...typed} rows={lines} defaultValue={props.initial} />}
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
