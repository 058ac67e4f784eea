import type { Network, NetworkName } from "../../../lib/bitcoin/networks.ts";
import { SetupError } from "../../../lib/errors.ts";
import { bareHost, isLocalHost } from "../../net/address.ts";
import type { PacedServer } from "../../net/paced-call.ts";
import { parseTypedUrl } from "../../net/typed-url.ts";
import type { Runtime } from "../../scheduler/loop.ts";
import type { Source } from "./source.ts";

/** With a burst of 60, this stays under blockstream.info's 700 an hour and 500,000 a month. */
const PUBLIC_BUDGET = 600;

/** What every source is made from. */
export interface ServerParts extends PacedServer, Runtime {
  name: string;
  url: URL;
}

/** A server, as the text after `<kind>:` names it. */
export interface ServerAddress {
  /** Without the parameters that are meant for Belfry. */
  url: URL;
  /** Requests an hour. Undefined for a server of one's own. */
  budget: number | undefined;
  /** Whether it is reached without the proxy. */
  direct: boolean;
  /** Set when all of a network's addresses of this kind are opened together, as one source. */
  joins?: true;
}

/**
 * A kind of source for Bitcoin networks. It reads the text after `<kind>:`, or throws a `SetupError`
 * that does not repeat it, as it may hold a password.
 */
export type SourceKind = (
  address: string,
  network: NetworkName,
) => ServerAddress & { open(parts: ServerParts, network: Network, joined?: ServerParts[]): Source };

export function parseHttpUrl(text: string): URL {
  const url = parseTypedUrl(text);
  if (url?.protocol === "http:" || url?.protocol === "https:") return url;
  throw new SetupError("it needs a valid URL that begins with http:// or https://");
}

export function takeParameter(url: URL, name: string): string | undefined {
  const value = url.searchParams.get(name) ?? undefined;
  if (value !== undefined) url.searchParams.delete(name);
  return value;
}

/** `isNode` leaves one at a private address out of the proxy, as Tor could not reach it. */
export function takeDirect(url: URL, { isNode }: { isNode: boolean }): boolean {
  const text = takeParameter(url, "proxy");
  if (text === undefined) return isNode && isLocalHost(bareHost(url));
  if (text === "on" || text === "off") return text === "off";
  throw new SetupError('proxy must be "on" or "off"');
}

/** An HTTP API, which takes `budget` and `proxy`. */
export function parseApiAddress(address: string, { isNode = false } = {}): ServerAddress {
  const url = parseHttpUrl(address);
  const direct = takeDirect(url, { isNode });
  if (url.searchParams.has("p2p") || url.searchParams.has("cookie"))
    throw new SetupError("p2p and cookie are for a source of the kind node");
  // No EVM chain could be followed on the public budget, and its providers say when to slow down.
  const usual = isNode || isLocalHost(bareHost(url)) ? "off" : String(PUBLIC_BUDGET);
  const budget = takeParameter(url, "budget") ?? usual;
  if (budget === "off") return { url, direct, budget: undefined };
  if (/^\d+$/.test(budget) && Number(budget) >= 60) return { url, direct, budget: Number(budget) };
  throw new SetupError('budget must be "off" or a number of requests an hour, 60 or more');
}
