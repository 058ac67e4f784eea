import { isNetworkName, NETWORK_NAMES } from "../../../lib/bitcoin/networks.ts";
import { SetupError } from "../../../lib/errors.ts";
import { bareHost, isLocalHost } from "../../net/address.ts";
import type { PacedServer } from "../../net/paced-call.ts";

const KINDS = ["esplora", "mempool", "node", "evm"] as const;

/** With a burst of 60, this stays under blockstream.info's 700 an hour and 500,000 a month. */
const PUBLIC_BUDGET = 600;

export interface SourceSpec {
  /** For `evm`, a name of the operator's choice. */
  network: string;
  kind: (typeof KINDS)[number];
  /** Without the parameters that are meant for Belfry. */
  url: URL;
  /** Requests an hour. Undefined for a server of one's own. */
  budget: number | undefined;
  /** Whether it is reached without the proxy. */
  direct: boolean;
  /** A node's cookie file, and its P2P address. */
  cookie: string | undefined;
  p2p: { host: string; port: number } | undefined;
  /** Set when nobody named it. Its network is then followed only while something is watched there. */
  isDefault?: boolean;
}

/** What a source on an HTTP server is made from. */
export interface ServerParts extends PacedServer {
  name: string;
  url: URL;
  signal: AbortSignal;
}

export const DEFAULT_SOURCES = [
  "bitcoin=mempool:https://mempool.space",
  "bitcoin=esplora:https://blockstream.info/api",
  "testnet=mempool:https://mempool.space/testnet",
  "testnet=esplora:https://blockstream.info/testnet/api",
  "tape=esplora:https://tape.rewindbitcoin.com/api",
];

/** Parses `<network>=<kind>:<url>`. Its errors never repeat the URL, which may hold a password. */
export function parseSourceSpec(text: string): SourceSpec {
  const [, network = "", kind = "", address = ""] =
    /^([\w-]+)=(\w+):(.*)$/s.exec(text.trim()) ?? [];
  if (!network || address.startsWith("//")) {
    throw new SetupError(
      "write it as <network>=<kind>:<url>, such as bitcoin=esplora:http://127.0.0.1:3002",
    );
  }
  const known = KINDS.find((candidate) => candidate === kind);
  if (known === "evm") checkChainName(network);
  else if (!isNetworkName(network)) {
    throw new SetupError(
      `"${network}" is not a network. Use ${NETWORK_NAMES.join(", ")}, or the kind evm`,
    );
  }
  if (!known) throw new SetupError(`"${kind}" is not a kind of source. Use ${KINDS.join(", ")}`);
  const url = parseHttpUrl(address);
  const direct = parseDirect(url, known);
  const base = { network, kind: known, url, direct };
  if (known === "node") return { ...base, budget: undefined, ...parseNodeParameters(url) };
  if (url.searchParams.has("p2p") || url.searchParams.has("cookie")) {
    throw new SetupError("p2p and cookie are for a source of the kind node");
  }
  return { ...base, budget: parseBudget(url, known), cookie: undefined, p2p: undefined };
}

function checkChainName(name: string): void {
  if (isNetworkName(name)) throw new SetupError(`${name} is a Bitcoin network, not an EVM chain`);
  if (/^[a-z][a-z0-9_-]{0,31}$/.test(name)) return;
  throw new SetupError("an EVM chain's name is up to 32 small letters, digits and dashes");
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

function parseBudget(url: URL, kind: SourceSpec["kind"]): number | undefined {
  const text = takeParameter(url, "budget");
  // No EVM chain could be followed on so few requests, and its providers say when to slow down.
  if (text === undefined) {
    return kind === "evm" || isLocalHost(bareHost(url)) ? undefined : PUBLIC_BUDGET;
  }
  if (text === "off") return undefined;
  if (/^\d+$/.test(text) && Number(text) >= 60) return Number(text);
  throw new SetupError('budget must be "off" or a number of requests an hour, 60 or more');
}

/** Tor cannot reach a private address, so a node at one is left out of the proxy unless asked. */
function parseDirect(url: URL, kind: SourceSpec["kind"]): boolean {
  const text = takeParameter(url, "proxy");
  if (text === undefined) return (kind === "node" || kind === "evm") && isLocalHost(bareHost(url));
  if (text === "on" || text === "off") return text === "off";
  throw new SetupError('proxy must be "on" or "off"');
}

function parseNodeParameters(url: URL): Pick<SourceSpec, "cookie" | "p2p"> {
  const [cookie, peer] = [takeParameter(url, "cookie"), takeParameter(url, "p2p")];
  const [stray] = url.searchParams.keys();
  if (stray) throw new SetupError(`a node takes p2p, cookie and proxy, but not "${stray}"`);
  if (cookie === "") throw new SetupError("cookie must name a file");
  if (peer === undefined) return { cookie, p2p: undefined };
  const address = URL.canParse(`tcp://${peer}`) ? new URL(`tcp://${peer}`) : undefined;
  if (!Number(address?.port) || !address || address.pathname || address.search) {
    throw new SetupError("p2p must be <host>:<port>, and & goes between parameters");
  }
  return { cookie, p2p: { host: bareHost(address), port: Number(address.port) } };
}
