// The API names its fields for programs. A person knows them by the labels on the form.

const HOUR = 3_600_000;
const FIELD = /^(\w+)((?:\[\d+\]|\.\w+)*): /;

/** `waitBlocks` becomes "wait blocks". */
export const inWords = (name: string): string =>
  name.replace(/[A-Z]/g, " $&").replaceAll("_", " ").toLowerCase();

export const capitalised = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

function labelOf(form: HTMLFormElement | undefined, name: string): string | undefined {
  const field = form?.querySelector<HTMLInputElement>(`[name="${name}"]`);
  return (
    (field?.closest("fieldset")?.querySelector("legend") ?? field?.labels?.[0])?.textContent ??
    undefined
  );
}

/** An error of the API, in the words of the form that caused it. */
export function forPerson(message: string, form?: HTMLFormElement): string {
  const [start = "", field, path = ""] = FIELD.exec(message) ?? [];
  const rest = message
    .slice(start.length)
    .replace(/\b[a-z]+(?:[A-Z][a-z]+)+\b/g, (name) =>
      labelOf(form, name) ? `“${labelOf(form, name)}”` : name,
    )
    .replace(/,? in milliseconds( since 1970)?/, "")
    .replace(/(?<![.?!])$/, ".");
  if (!field) return rest;
  const [, index] = /\[(\d+)\]/.exec(path) ?? [];
  const named = /\w+$/.exec(path)?.[0] ?? field;
  // The API takes a duration in milliseconds, and a form in hours.
  const inner = named.replace(/Ms$/, "");
  const said =
    inner === named
      ? rest
      : rest
          .replace("a whole number, ", "")
          .replace(/\d+/g, (ms) => `${Number((Number(ms) / HOUR).toPrecision(4))} h`);
  const label = labelOf(form, inner) ?? labelOf(form, field) ?? capitalised(inWords(inner));
  return `${label}${index && named === field ? `, entry ${Number(index) + 1}` : ""}: ${said}`;
}
