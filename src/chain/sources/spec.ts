import { SetupError } from "../../base/errors.ts";
import { isNetworkName, NETWORK_NAMES, type NetworkName } from "../../bitcoin/networks.ts";
import { bareHost, isLocalHost } from "../../net/address.ts";

const KINDS = ["esplora"] as const;

/** With a burst of 60, this stays under blockstream.info's 700 an hour and 500,000 a month. */
const PUBLIC_BUDGET = 600;

export interface SourceSpec {
  network: NetworkName;
  kind: (typeof KINDS)[number];
  /** Without the parameters that are meant for Belfry. */
  url: URL;
  /** Requests an hour. Undefined for a server of one's own. */
  budget: number | undefined;
}

export const DEFAULT_SOURCES = [
  "bitcoin=esplora:https://blockstream.info/api",
  "testnet=esplora:https://mempool.space/testnet/api",
  "tape=esplora:https://tape.rewindbitcoin.com/api",
];

/** Parses `<network>=<kind>:<url>`. Its errors never repeat the URL, which may hold a password. */
export function parseSourceSpec(text: string): SourceSpec {
  const [, network = "", kind = "", address = ""] = /^(\w+)=(\w+):(.*)$/s.exec(text.trim()) ?? [];
  if (!network || address.startsWith("//")) {
    throw new SetupError(
      "write it as <network>=<kind>:<url>, such as bitcoin=esplora:http://127.0.0.1:3002",
    );
  }
  if (!isNetworkName(network)) {
    throw new SetupError(`"${network}" is not a network. Use ${NETWORK_NAMES.join(", ")}`);
  }
  const known = KINDS.find((candidate) => candidate === kind);
  if (!known) throw new SetupError(`"${kind}" is not a kind of source. Use ${KINDS.join(", ")}`);
  const url = parseHttpUrl(address);
  return { network, kind: known, url, budget: parseBudget(url) };
}

export function parseHttpUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol === "http:" || url?.protocol === "https:") return url;
  throw new SetupError("it needs a valid URL that begins with http:// or https://");
}

function takeParameter(url: URL, name: string): string | undefined {
  const value = url.searchParams.get(name) ?? undefined;
  if (value !== undefined) url.searchParams.delete(name);
  return value;
}

function parseBudget(url: URL): number | undefined {
  const text = takeParameter(url, "budget");
  if (text === undefined) return isLocalHost(bareHost(url)) ? undefined : PUBLIC_BUDGET;
  if (text === "off") return undefined;
  if (/^\d+$/.test(text) && Number(text) >= 60) return Number(text);
  throw new SetupError('budget must be "off" or a number of requests an hour, 60 or more');
}
