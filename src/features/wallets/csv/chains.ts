// A list says "Ethereum", "BTC" or "Mainnet" where the tower has names of its own.
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { isNetworkName } from "../../../lib/bitcoin/networks.ts";
import { folded } from "./words.ts";

const CHAIN_IDS: Record<string, number> = {
  ethereum: 1,
  eth: 1,
  ether: 1,
  erc20: 1,
  mainnet: 1,
  optimism: 10,
  op: 10,
  bsc: 56,
  bnb: 56,
  bnbsmart: 56,
  gnosis: 100,
  polygon: 137,
  matic: 137,
  base: 8453,
  arbitrum: 42_161,
  arbitrumone: 42_161,
  avalanche: 43_114,
  sepolia: 11_155_111,
};

/** "Ethereum Mainnet" is `ethereum`, and "Bitcoin Signet" is `signet`. */
function keyOf(name: string): string {
  const key = folded(name)
    .replace(/(?<=.)\((btc|eth|erc-?20)\)$/, "")
    .replace(/[^\p{L}\d]/gu, "")
    .replace(/(?<=.)(mainnet|network|chain)$/, "")
    .replace(/^(bitcoin|btc)(?=testnet|signet|regtest)/, "");
  return key.replace(/^(btc|xbt)$/, "bitcoin").replace(/^testnet3$/, "testnet");
}

function chainIdOf(key: string): number | undefined {
  if (/^\d+$/.test(key)) return Number(key);
  return Object.hasOwn(CHAIN_IDS, key) ? CHAIN_IDS[key] : undefined;
}

export function isChainName(cell: string): boolean {
  const key = keyOf(cell);
  return isNetworkName(key) || Object.hasOwn(CHAIN_IDS, key);
}

export const isEvmAddress = (address: string): boolean => /^0x/i.test(address);

/** In a row with addresses of both kinds, a network is meant for those of its own kind. */
export function isMeantFor(address: string, network: string): boolean {
  const key = keyOf(network);
  return key === "mainnet" || isNetworkName(key) !== isEvmAddress(address);
}

/** A long cell may be a secret in the wrong column, so it is not repeated. */
const quoted = (name: string): string => (name.length <= 24 ? `"${name}"` : "it");

/** The network to ask `readWallet` for. Undefined leaves it to the address. */
export function bitcoinNetworkOf(address: string, cell: string): string | undefined {
  const key = keyOf(cell);
  if (key === "mainnet" || key === "main") return "bitcoin";
  // Beside an address of a test network, "Bitcoin" names the coin.
  const isTest = /^(bitcoin:)?(tb1|bcrt1|[mn2]\w+$)|\b[tuv]pub/i.test(address);
  return key === "bitcoin" && isTest ? undefined : key || cell;
}

/** Checks the chains that rows name against those that the tower follows. Made for one import. */
export class EvmChains {
  readonly #clients: EvmClient[];
  #ids: Promise<(number | undefined)[]> | undefined;

  constructor(clients: EvmClient[]) {
    this.#clients = clients;
  }

  /** Refuses a cell that names no chain of the tower. Returns a warning if it lacks only some. */
  async check(cell: string): Promise<string | undefined> {
    // `readWallet` says how to add a first chain.
    if (this.#clients.length === 0) return undefined;
    const names = cell.split(/[,;/&+]/, 20).flatMap((name) => name.trim() || []);
    const lacking: string[] = [];
    for (const name of names) if (!(await this.#follows(keyOf(name)))) lacking.push(name);
    const [first] = lacking;
    if (first === undefined) return undefined;
    const followed = this.#clients.map(({ name }) => name).join(", ");
    if (isNetworkName(keyOf(first))) {
      throw new Refusal(400, `network: it names Bitcoin. An EVM address is watched on ${followed}`);
    }
    const are = lacking.length === 1 ? "is a chain" : "are chains";
    const lack = `network: ${lacking.map(quoted).join(" and ")} ${are} that this tower does not follow`;
    // "ETH" is also the coin of many other chains.
    if (lacking.length < names.length || keyOf(first) === "eth") {
      return `${lack}, so the wallet is watched only on ${followed}`;
    }
    throw new Refusal(400, `${lack}. It follows ${followed}. Add the chain with --source`);
  }

  async #follows(key: string): Promise<boolean> {
    const own = this.#clients.map(({ name }) => keyOf(name));
    if (own.includes(key) || /^(evm|all|any)$/.test(key)) return true;
    const id = chainIdOf(key);
    if (id === undefined) return false;
    // An operator may give a chain any name, so its id counts. If no source answers, its name does.
    this.#ids ??= Promise.all(
      this.#clients.map((client) => client.chainId().catch(() => chainIdOf(keyOf(client.name)))),
    );
    return (await this.#ids).includes(id);
  }
}
