// No error here repeats what it was given: that may be a secret, pasted by mistake.

import { Refusal } from "../../core/http/refusal.ts";
import type { Secret } from "../../core/store/secret.ts";
import { offload, turnOf } from "../../core/threads/pool.ts";
import { anyScriptOf } from "../../lib/bitcoin/addresses.ts";
import { MalformedError } from "../../lib/bitcoin/bytes.ts";
import type { WalletExport } from "../../lib/bitcoin/exports/index.ts";
import { NETWORK_NAMES, type NetworkName } from "../../lib/bitcoin/networks.ts";
import { addressProblem } from "../../lib/evm/addresses.ts";
import { oneLine } from "../../lib/text.ts";
import { READ_EXPORT, readWalletExport } from "./bitcoin/export-reading.ts";
import type { WalletParts } from "./parts.ts";
import { EVERY_EVM_CHAIN, type Keys } from "./wallet.ts";

/** A backup may hold its wallet's every transaction. */
export const LARGEST_EXPORT = 16 * 2 ** 20;

/** What was given names its wallet in paths too, up to this length. */
const LONGEST_KEPT = 10_000;

/** What someone gave as a wallet's `address`, parsed. */
export interface Reading {
  handle: string;
  network: string;
  /** A Bitcoin wallet has one of these two. */
  script?: Buffer;
  keys?: Keys;
  /** Comes with `keys`, unless they are the co-signer's. */
  file?: WalletExport;
}

type Candidate = Omit<Reading, "network"> & { networks: NetworkName[] };

async function readAddress(given: string): Promise<Candidate | undefined> {
  const address = /^(?:bitcoin:)?([a-z0-9]{14,90})(?:\?.*)?$/i.exec(given)?.[1];
  if (!address) return undefined;
  const scripts = await Promise.all(NETWORK_NAMES.map((name) => anyScriptOf(address, name)));
  const script = scripts.find((one) => one !== undefined);
  if (!script) return undefined;
  const handle = /^(bc|tb|bcrt)1/i.test(address) ? address.toLowerCase() : address;
  return { handle, script, networks: NETWORK_NAMES.filter((_, n) => scripts[n]) };
}

/** With an `owner` it is read on a thread, in their turn. */
async function readKeys(given: string, secret: Secret, owner?: string): Promise<Candidate> {
  const file = await (owner ? offload(READ_EXPORT, given, owner) : readWalletExport(given));
  const branches = new Map(
    file.accounts.flatMap((account) => account.branches).map((one) => [one.descriptor, one.reach]),
  );
  const descriptors = [...branches.keys()].sort();
  const handle = `wal_${secret.digest(`wallet ${descriptors}`).toString("hex", 0, 12)}`;
  const text = file.summary ?? given;
  const reach = descriptors.map((descriptor) => branches.get(descriptor) ?? null);
  const keys = {
    given: text === "" || text.length > LONGEST_KEPT ? handle : text,
    descriptors,
    ...(reach.some(Boolean) && { reach }),
  };
  const name = oneLine(file.name ?? "", 100) || undefined;
  return { handle, keys, file: { ...file, name }, networks: file.networks };
}

/** An EVM address has no `networks`. */
export async function recognise(
  text: string,
  secret: Secret,
  field: string,
  owner?: string,
): Promise<Candidate> {
  const given = text.trim();
  if (/^(0x)?[0-9a-f]{64}$/i.test(given)) {
    throw new Refusal(400, `${field}: it looks like a private key or a hash. Give the address`);
  }
  if (/^0x|^[0-9a-f]{40}$/i.test(given)) {
    const fault = addressProblem(given);
    if (fault) throw new Refusal(400, `${field}: ${fault}`);
    return { handle: given.toLowerCase(), networks: [] };
  }
  try {
    return (await readAddress(given)) ?? (await readKeys(given, secret, owner));
  } catch (error) {
    throw error instanceof MalformedError ? new Refusal(400, `${field}: ${error.message}`) : error;
  }
}

/** The handle that a path or a filter names, whether or not that wallet is watched. */
export async function handleOf(
  secret: Secret,
  requester: { workspaceId: number },
  given: string,
  field = "address",
): Promise<string> {
  if (/^wal_[0-9a-f]{24}$/.test(given)) return given;
  return (await recognise(given, secret, field, turnOf(requester))).handle;
}

/** Also settles the network, which has to be named only where several would fit. */
export async function readWallet(
  { secret, networks: followed, evmClients }: WalletParts,
  given: string,
  asked?: string,
  { field = "address", owner }: { field?: string; owner?: string } = {},
): Promise<Reading> {
  const { networks, ...reading } = await recognise(given, secret, field, owner);
  const off = (what: string): Refusal =>
    new Refusal(400, `${field}: it is for ${what}, which this tower does not follow`, {
      code: "NETWORK_OFF",
    });
  if (networks.length === 0) {
    const chains = evmClients.map(({ name }) => name);
    if (chains.length === 0) throw off("an EVM chain (--source base=evm:<url>)");
    if (!asked || chains.includes(asked)) return { ...reading, network: EVERY_EVM_CHAIN };
    throw new Refusal(400, `network: an EVM address is watched on ${chains.join(", ")}`);
  }
  const fitting = networks.filter((name) => !asked || name === asked);
  if (fitting.length === 0) {
    throw new Refusal(400, `network: this wallet can only be on ${networks.join(" or ")}`);
  }
  const [network, ...others] = fitting.filter((name) => followed.includes(name));
  if (!network) throw off(fitting.join(" or "));
  if (others.length === 0) return { ...reading, network };
  const likely = reading.file?.likelyNetworks.filter((name) => followed.includes(name));
  if (likely?.length === 1) return { ...reading, network: likely[0] as NetworkName };
  throw new Refusal(400, `network: is missing. It may be ${[network, ...others].join(" or ")}`);
}
