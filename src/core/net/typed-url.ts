import { SetupError } from "../../lib/errors.ts";

/** A scheme and user, a password, and the last `@` that a host follows. */
const WITH_PASSWORD =
  /^([a-z][a-z\d+.-]*:\/\/[^:/?#[]*:)(.*)(@(?:[\w.%-]+|\[[\da-f:.]+\])(?::\d+)?(?:[/?#].*)?)$/is;

/**
 * Reads a URL as a person typed it. Generated passwords often hold `/`, `#` or `?`, at which a URL's
 * host would end, so those are escaped. Undefined if it is no URL.
 */
export function parseTypedUrl(text: string): URL | undefined {
  const literal = URL.canParse(text) ? new URL(text) : undefined;
  const [, start, password = "", rest] = WITH_PASSWORD.exec(text.trim()) ?? [];
  if (!/[/?#\\]/.test(password)) return literal;
  if (!literal) {
    const escaped = `${start}${password.replace(/[/?#\\@]/g, encodeURIComponent)}${rest}`;
    return URL.canParse(escaped) ? new URL(escaped) : undefined;
  }
  // An @ may well be in a real server's path, or in a parameter.
  const isServer = /[.:]|^localhost$/.test(literal.hostname) && !literal.password && !literal.hash;
  if (isServer && !/^@[^/?#]+:\d+/.test(rest ?? "")) return literal;
  if (/\?(.*&)?\w+=[^&]*$/.test(password) && literal.port) return literal;
  // `http://rpc:12/ab@node` is also port 12 of the host `rpc`. A guess could send the password there.
  throw new SetupError(
    "it can be read in two ways. Percent-encode the password (/ is %2F, # is %23, ? is %3F, @ is %40), or the @ if it ends no password",
  );
}
