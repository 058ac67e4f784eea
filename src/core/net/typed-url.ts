import { SetupError } from "../../lib/errors.ts";

/** After a scheme and a user: a password, and the last `@` that a host follows. */
const WITH_PASSWORD =
  /^[a-z][a-z\d+.-]*:\/\/[^:/?#[]*:(.*)(@(?:[\w.%-]+|\[[\da-f:.]+\])(?::\d+)?(?:[/?#].*)?)$/is;

/** A URL that ends in a parameter such as `?from=me@example.org`. */
const ENDS_IN_ADDRESS = /^[^#]*\?(.*&)?\w+=[^&@]*@[^/:@]*$/;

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

/** Reads all between the scheme and `rest`, which begins at an @, as the user and the password. */
function withCredentialsBefore(rest: string, text: string): URL | undefined {
  const start = text.indexOf("://") + 3;
  const [user = "", ...password] = text.slice(start, -rest.length).split(":");
  return urlOf(`${text.slice(0, start)}${escaped(user)}:${escaped(password.join(":"))}${rest}`);
}

/**
 * Reads a URL as a person typed it. Generated passwords often hold `/`, `#` or `?`, at which a URL's
 * host would end, so those are escaped. Undefined if it is no URL.
 *
 * `hasPlainPath` is for a kind of URL whose path never holds an @. Its last @ ends the password,
 * so it has only one reading.
 */
export function parseTypedUrl(text: string, { hasPlainPath = false } = {}): URL | undefined {
  const literal = urlOf(text);
  if (hasPlainPath) {
    const [, rest] = /^\w+:\/\/.*(@.*)$/s.exec(text) ?? [];
    return rest && !ENDS_IN_ADDRESS.test(text) ? withCredentialsBefore(rest, text) : literal;
  }
  const [, password = "", rest = ""] = WITH_PASSWORD.exec(text.trim()) ?? [];
  if (!/[/?#\\]/.test(password)) return literal;
  if (!literal) return withCredentialsBefore(rest, text.trim());
  // An @ may well be in a real server's path, or in a parameter.
  const isServer = /[.:]|^localhost$/.test(literal.hostname) && !literal.password && !literal.hash;
  if (isServer && !/^@[^/?#]+:\d+/.test(rest)) return literal;
  if (/\?(.*&)?\w+=[^&]*$/.test(password) && literal.port) return literal;
  // `http://rpc:12/ab@node` is also port 12 of the host `rpc`. A guess could send the password there.
  throw new SetupError(
    "it can be read in two ways. Percent-encode the password (/ is %2F, # is %23, ? is %3F, @ is %40), or the @ if it ends no password",
  );
}
