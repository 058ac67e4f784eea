import { isNetworkName, NETWORK_NAMES } from "../../../lib/bitcoin/networks.ts";
import { SetupError } from "../../../lib/errors.ts";
import { electrum } from "./electrum/index.ts";
import { esplora } from "./esplora.ts";
import { type EvmOptions, takeEvmOptions } from "./evm-options.ts";
import { parseApiAddress, type ServerAddress, type SourceKind } from "./kind.ts";
import { mempool } from "./mempool.ts";
import { node } from "./node.ts";
import { p2p } from "./peers/index.ts";

/** The kinds of source for Bitcoin networks, by their name in `--source`. */
const KINDS = new Map<string, SourceKind>([
  ["electrum", electrum],
  ["esplora", esplora],
  ["mempool", mempool],
  ["node", node],
  ["p2p", p2p],
]);

export interface SourceSpec extends ServerAddress {
  /** For `evm`, a name of the operator's choice. */
  network: string;
  kind: string;
  /** Absent for `evm`. */
  open?: ReturnType<SourceKind>["open"];
  evm?: EvmOptions;
  /** Set when nobody named it. Its network is then followed only while something is watched there. */
  isDefault?: boolean;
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
  if (kind === "evm") {
    checkChainName(network);
    const server = parseApiAddress(address, { isNode: true });
    return { network, kind, ...server, evm: takeEvmOptions(server.url) };
  }
  if (!isNetworkName(network)) {
    throw new SetupError(
      `"${network}" is not a network. Use ${NETWORK_NAMES.join(", ")}, or the kind evm`,
    );
  }
  const parse = KINDS.get(kind);
  if (parse) return { network, kind, ...parse(address, network) };
  throw new SetupError(
    `"${kind}" is not a kind of source. Use ${[...KINDS.keys()].join(", ")}, evm`,
  );
}

function checkChainName(name: string): void {
  if (isNetworkName(name)) throw new SetupError(`${name} is a Bitcoin network, not an EVM chain`);
  if (/^[a-z][a-z0-9_-]{0,31}$/.test(name)) return;
  throw new SetupError("an EVM chain's name is up to 32 small letters, digits and dashes");
}
