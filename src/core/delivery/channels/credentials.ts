// What to tell someone whose channel URL cannot be used as it is written.

export const ENCODE_THE_PASSWORD =
  "percent-encode the password (/ as %2F, ? as %3F, # as %23, @ as %40), and write any @ after the host as %40";

/** Names the first part of a URL that would have no effect. It never repeats a value. */
export function unusedPartOf(url: URL, used: string[]): string | undefined {
  const names = [...url.searchParams.keys()];
  const name = names.find((one, n) => !used.includes(one) || names.indexOf(one) < n);
  if (name === undefined) return url.hash ? "the part after # would be ignored" : undefined;
  const which = used.includes(name) ? "the second" : "the parameter";
  return `${/^[\w-]{1,20}$/.test(name) ? `${which} ?${name}=` : "a parameter"} would be ignored`;
}
