import ipaddr from "ipaddr.js";
import { parseTypedUrl } from "../core/net/typed-url.ts";
import { SetupError } from "../lib/errors.ts";

const ON = /^(1|true|yes|on)$/i;
const OFF = /^(0|false|no|off)$/i;

export function parseSwitch(text: string): boolean {
  if (ON.test(text) || OFF.test(text)) return ON.test(text);
  throw new SetupError("it must be true or false");
}

export function parseNonEmpty(text: string): string {
  if (text.trim() === "") throw new SetupError("it must not be empty");
  // `--db-folder --port 80` would otherwise make a folder named "--port".
  if (text.startsWith("--")) throw new SetupError("its value is missing");
  return text;
}

export function parseToken(text: string): string {
  if (/^[\x21-\x7e]+$/.test(text)) return parseNonEmpty(text);
  throw new SetupError("it must be printable ASCII, without spaces");
}

export function wholeNumber(max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) <= max) return Number(text);
    throw new SetupError(`it must be a whole number from 0 to ${max}`);
  };
}

/** With no value the flag trusts one proxy, since a client can forge the rest of the header. */
export function parseTrustProxy(text: string): number | string[] {
  if (/^\d{1,2}$/.test(text)) return Number(text);
  if (ON.test(text) || OFF.test(text)) return ON.test(text) ? 1 : 0;
  const proxies = text.split(",").map((proxy) => proxy.trim());
  const isRange = (proxy: string): boolean => ipaddr.isValidCIDR(proxy) && !proxy.endsWith("/0");
  if (proxies.every((proxy) => ipaddr.isValid(proxy) || isRange(proxy))) return proxies;
  throw new SetupError("it must be a number of proxies, or their addresses separated by commas");
}

/** The proxy always resolves host names, so `socks5://` means the same as `socks5h://`. */
export function parseProxy(text: string): URL {
  const url = parseTypedUrl(text);
  if (url?.hostname && /^socks5h?:$/.test(url.protocol)) return url;
  throw new SetupError("it must be a SOCKS5 proxy, such as socks5h://127.0.0.1:9050 for Tor");
}

export function parseDatabase(text: string): string {
  const url = /^postgres(ql)?:\/\//.test(text) && parseTypedUrl(text);
  if (url) return URL.canParse(text) ? text : url.href;
  throw new SetupError("it must be a URL such as postgres://user:password@host/database");
}
