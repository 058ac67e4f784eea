// People paste a password into a URL as it is. A URL parser ends the host at its first /, ? or #.

export const ENCODE_THE_PASSWORD =
  "percent-encode the password (/ as %2F, ? as %3F, # as %23, @ as %40), and write any @ after the host as %40";

export const urlOf = (text: string): URL | undefined =>
  URL.canParse(text) ? new URL(text) : undefined;

/** Keeps the escapes that a user or a password has. One with a lone % has none. */
function escaped(part: string): string {
  try {
    return encodeURIComponent(decodeURIComponent(part));
  } catch {
    return encodeURIComponent(part.toWellFormed());
  }
}

/** Reads a URL as if all up to its last @ were the user and the password. */
function withRawCredentials(text: string): URL | undefined {
  const [, start, credentials = "", rest] = /^(\w+:\/\/)(.*)(@.*)$/s.exec(text) ?? [];
  if (!start) return urlOf(text);
  const [user = "", ...password] = credentials.split(":");
  return urlOf(`${start}${escaped(user)}:${escaped(password.join(":"))}${rest}`);
}

/** Reads a URL whose path never holds an @, so that its password needs no escapes. */
export function serverUrlOf(text: string): URL | undefined {
  const endsInAddress = /^[^#]*\?(.*&)?\w+=[^&@]*@[^/:@]*$/.test(text);
  return endsInAddress ? urlOf(text) : withRawCredentials(text);
}

/** Names the first part of a URL that would have no effect. It never repeats a value. */
export function unusedPartOf(url: URL, used: string[]): string | undefined {
  const names = [...url.searchParams.keys()];
  const name = names.find((one, n) => !used.includes(one) || names.indexOf(one) < n);
  if (name === undefined) return url.hash ? "the part after # would be ignored" : undefined;
  const which = used.includes(name) ? "the second" : "the parameter";
  return `${/^[\w-]{1,20}$/.test(name) ? `${which} ?${name}=` : "a parameter"} would be ignored`;
}
