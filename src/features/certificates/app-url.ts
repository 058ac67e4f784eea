import { bareHost, mayBePublic } from "../../core/net/address.ts";
import type { Millis } from "../../lib/clock.ts";
import { type Chain, utc } from "./certificate.ts";

/** The one name to which the app's Android build speaks plain HTTP. On iOS any `.local` name will do. */
const PLAIN_HOST = "rewindbitcoin.local";

const GET_ONE =
  "Point a domain name at the tower and start it with --domain <name>, or give --public-url the https:// URL of your proxy. See docs/vps.md or docs/home.md.";

/**
 * Why the Rewind app will refuse a URL, and what to do. `chain` is what is served there: "none" if
 * the tower has no certificate yet, and undefined if that is not known.
 */
export function appRefusal(url: string, now: Millis, chain?: Chain | "none"): string | undefined {
  const host = bareHost(new URL(url));
  const refuses = `The Rewind app will refuse ${url}`;
  if (url.startsWith("http:")) {
    if (host === PLAIN_HOST) return undefined;
    if (host.endsWith(".local"))
      return `${refuses} on Android, where it speaks plain HTTP only to ${PLAIN_HOST}. Give the machine that name, or use HTTPS with --domain <name>.`;
    return `${refuses}, because it needs HTTPS for any host but ${PLAIN_HOST}. ${GET_ONE}`;
  }
  if (chain === "none")
    return `${refuses} until the tower has a certificate. The HTTPS certificate check, in belfry status and on the Overview, says how that stands.`;
  if (chain && !chain.covers(host))
    return `${refuses}, because its certificate is not for ${host}. Give --public-url a name that it is for, or get one for this name.`;
  if (chain && !chain.isValidAt(now))
    return `${refuses}, because its certificate is valid only from ${utc(chain.validFrom)} to ${utc(chain.expiresAt)}. Renew it.`;
  if (chain && !chain.isPubliclyTrusted)
    return `${refuses}, because its certificate is not publicly trusted. Serve the full chain from a public authority, or use --domain <name> without --acme-url.`;
  if (!mayBePublic(host) || host.endsWith(".onion"))
    return `${refuses}, because it needs a publicly trusted certificate, and ${host} is not a public name. ${GET_ONE}`;
  return undefined;
}
