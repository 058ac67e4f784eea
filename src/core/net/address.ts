import { isIP } from "node:net";
import ipaddr from "ipaddr.js";

const LOCAL_RANGES = ["loopback", "private", "linkLocal", "uniqueLocal", "carrierGradeNat"];
const LOCAL_NAME = /^[^.]+$|\.(localhost|local|lan|internal|home\.arpa)$/;

/** A URL's host as sockets want it: without the brackets around an IPv6 address. */
export function bareHost(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, "");
}

/** Whether a host is on this machine or its own network, judged without asking DNS. */
export function isLocalHost(host: string): boolean {
  if (!ipaddr.isValid(host)) return LOCAL_NAME.test(host);
  return host === "0.0.0.0" || LOCAL_RANGES.includes(ipaddr.process(host).range());
}

/** `user:password` from a URL, with its percent-escapes undone. */
export function credentialsOf(url: URL): string | undefined {
  if (!url.username && !url.password) return undefined;
  const decode = (text: string): string => {
    try {
      return decodeURIComponent(text);
    } catch {
      return text; // A lone % is part of the password.
    }
  };
  return `${decode(url.username)}:${decode(url.password)}`;
}

export function basicAuth(credentials: string | undefined): Record<string, string> {
  if (credentials === undefined) return {};
  return { authorization: `Basic ${Buffer.from(credentials).toString("base64")}` };
}

/** A URL without credentials, query or trailing slash, ready for a path to be added. */
export function baseOf(url: URL): string {
  return url.origin + url.pathname.replace(/\/+$/, "");
}

export function isLoopback(address: string): boolean {
  return ipaddr.isValid(address) && ipaddr.process(address).range() === "loopback";
}

/** Whether an IP address is on the open internet. Ranges that embed another address are not. */
export function isPublicAddress(address: string): boolean {
  if (!ipaddr.isValid(address)) return false;
  const parsed = ipaddr.process(address);
  if (parsed.range() !== "unicast") return false;
  return parsed.kind() === "ipv4" || parsed.match(ipaddr.parseCIDR("2000::/3"));
}

/** False when a host is plainly not public. A name may still resolve to something that is not. */
export function mayBePublic(host: string): boolean {
  return ipaddr.isValid(host) ? isPublicAddress(host) : !LOCAL_NAME.test(host.replace(/\.+$/, ""));
}

/** Whether `text` is an address, or a range in CIDR form. */
export function isRange(text: string): boolean {
  return isIP(text.replace(/\/\d+$/, "")) > 0 && (ipaddr.isValid(text) || ipaddr.isValidCIDR(text));
}

export function inRanges(address: string, ranges: string[]): boolean {
  if (!ipaddr.isValid(address)) return false;
  const client = ipaddr.process(address);
  return ranges.some((range) => {
    if (!range.includes("/")) return ipaddr.process(range).toString() === client.toString();
    const cidr = ipaddr.parseCIDR(range);
    return cidr[0].kind() === client.kind() && client.match(cidr);
  });
}
