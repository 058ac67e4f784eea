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
