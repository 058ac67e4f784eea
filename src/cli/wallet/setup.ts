import { writeFileSync } from "node:fs";
import type { Command } from "commander";
import { newKey, readWalletKey, walletKeyOf } from "../../features/cosigner/bitcoin/keys.ts";
import { formatAmount } from "../../features/cosigner/effects.ts";
import type { AddressView, GuardedView, SpareKeyView } from "../../features/cosigner/index.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import type { StationView } from "../../features/gas/index.ts";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import { LAYOUTS, type Layout, typeOf } from "../../lib/bitcoin/chain-codes.ts";
import { isNetworkName, NETWORK_NAMES } from "../../lib/bitcoin/networks.ts";
import { holdsPrivateKey } from "../../lib/bitcoin/private-keys.ts";
import { addressPathOf, deriveAddress } from "../../lib/bitcoin/two-of-three.ts";
import { codeOf, reasonOf, SetupError } from "../../lib/errors.ts";
import { decodeText, oneLine } from "../../lib/text.ts";
import { TowerClient } from "../tower-client.ts";
import { output, readFile, textOf } from "../vault/inputs.ts";
import { table, warn } from "../vault/terminal.ts";
import { openSheet, requireUnused, using } from "./inputs.ts";

function layoutIn(given: string | undefined, network: string): Layout | undefined {
  if (given === undefined) return undefined;
  if (!isNetworkName(network)) throw new SetupError("--layout is only for Bitcoin.");
  const layout = LAYOUTS.find((one) => one === given);
  if (!layout) throw new SetupError(`Bad --layout: it must be ${LAYOUTS.join(" or ")}.`);
  return layout;
}

async function newPair(
  network: string,
  layout: Layout | undefined,
): Promise<[secret: string, shown: string]> {
  if (isNetworkName(network)) {
    const key = newKey(network);
    return [key.privateExtendedKey, walletKeyOf(key, network, layout).xpub];
  }
  if (/^(main|btc|bitcoin|test|reg|sig)/i.test(network))
    throw new SetupError(`Bad --network: Bitcoin's are ${NETWORK_NAMES.join(", ")}.`);
  const { secret, address } = (await import("../../lib/evm/accounts.ts")).newAccount();
  return [secret, address];
}

export async function makeKey(
  file: string,
  { network, layout }: { network: string; layout?: string },
): Promise<void> {
  const [secret, shown] = await newPair(network, layoutIn(layout, network));
  try {
    writeFileSync(file, `${secret}\n`, { flag: "wx", mode: 0o600, flush: true });
  } catch (error) {
    throw new SetupError(
      `Cannot write ${file} (${codeOf(error) === "EEXIST" ? "it exists, and is not overwritten" : reasonOf(error)}).`,
    );
  }
  console.error(`Wrote ${file}. It is not encrypted, and there is no other copy.`);
  console.log(shown);
}

interface CreateOptions {
  network: string;
  userKey: string;
  backupKey: string;
  sheet: string;
  safeAddress?: string;
  group?: string;
  layout?: string;
}

/** Checked here, so that a private key given by mistake never reaches the tower. */
async function publicKeyIn(
  flag: string,
  given: string,
  network: string,
  layout: Layout | undefined,
): Promise<string> {
  // No key is this short and has a slash, so a path with a typing mistake is not read as one.
  const isPath = given.length < 100 && /^[^[]*\//.test(given);
  const text = (isPath ? decodeText(readFile(given)) : textOf(given)).trim();
  const isFile = isNetworkName(network) && text.startsWith("{");
  if (holdsPrivateKey(text) || (!isFile && /[0-9a-f]{64}/i.test(text)))
    throw new SetupError(`Bad ${flag}: it is a private key. Give the public one.`);
  return isNetworkName(network) ? using(flag, () => readWalletKey(text, network, layout)) : text;
}

export async function create(
  command: Command,
  name: string,
  options: CreateOptions,
): Promise<void> {
  const { network, sheet: path, safeAddress, group } = options;
  requireUnused(path);
  const layout = layoutIn(options.layout, network);
  const userKey = await publicKeyIn("--user-key", options.userKey, network, layout);
  const backupKey = await publicKeyIn("--backup-key", options.backupKey, network, layout);
  const tower = new TowerClient(command, process.env);
  const wallet = await tower.call<GuardedView>("POST", "guarded-wallets", {
    name,
    network,
    userKey,
    backupKey,
    layout,
    safeAddress,
    group,
  });
  console.log(`Made guarded wallet ${wallet.id} on ${network}.`);
  const sheet = await tower.call<RecoverySheet>(
    "GET",
    `guarded-wallets/${wallet.id}/recovery-sheet`,
  );
  const spelt = (key: string): string => (sheet.kind === "safe" ? key.toLowerCase() : key);
  if (
    sheet.keys.user !== spelt(userKey) ||
    sheet.keys.backup !== spelt(backupKey) ||
    sheet.network !== network ||
    (sheet.layout ?? "bitgo") !== (layout ?? "bitgo")
  ) {
    throw new SetupError(
      "The tower's sheet does not have the keys and layout that you gave. Do not pay this wallet.",
    );
  }
  output(path, JSON.stringify(sheet, null, 2));
  console.log("Keep a copy of the sheet with each key.");
  if (sheet.kind === "bitcoin" && layout === undefined) {
    warn(
      "This wallet has BitGo's layout, for which Electrum and most hardware wallets cannot sign. For those, make one with --layout standard.",
    );
  }
  if (wallet.state !== "deploying") return;
  const { stations } = await tower.call<{ stations: StationView[] }>("GET", "gas-stations");
  const station = stations.find((one) => one.network === network);
  console.log(`Its Safe is deployed once the gas station has ETH for that: ${station?.address}`);
}

export async function safeOwner(command: Command): Promise<void> {
  const tower = new TowerClient(command, process.env);
  const { address } = await tower.call<SpareKeyView>("POST", "cosigner/keys", {});
  console.error(
    "Make this address the Safe's third owner, with a threshold of 2. Then run `belfry wallet create` with --safe-address.",
  );
  console.log(address);
}

export async function list(command: Command): Promise<void> {
  const { wallets } = await new TowerClient(command, process.env).call<{ wallets: GuardedView[] }>(
    "GET",
    "guarded-wallets",
  );
  if (wallets.length === 0) console.log("There is no guarded wallet.");
  for (const { id, name, network, state, balances, problem } of wallets.toReversed()) {
    const rows = (balances ?? []).map(({ asset, ...parts }) =>
      (["total", "available", "pending", "frozen"] as const)
        .filter((part) => part === "total" || parts[part] !== "0")
        .map((part) => `${part} ${formatAmount({ asset, amount: parts[part] })}`),
    );
    console.log(
      `${id}  ${oneLine(name)}, on ${network}: ${state}\n${table(problem ? [[problem]] : rows)}`,
    );
  }
}

export async function address(
  command: Command,
  { sheet: path, type }: { sheet: string; type?: string },
): Promise<void> {
  const { id, keys, network, layout, address: safe } = await openSheet(path);
  const given = await new TowerClient(command, process.env).call<AddressView>(
    "POST",
    `guarded-wallets/${id}/addresses`,
    { type },
  );
  const addressPath = addressPathOf([given.chain ?? 0, given.index ?? 0], layout);
  const own = isNetworkName(network)
    ? addressPath && (await addressOf(deriveAddress(keys, addressPath).script, network))
    : safe;
  if (own !== given.address)
    throw new SetupError("The tower gave an address that is not this sheet's. Do not pay it.");
  if (addressPath && typeOf(addressPath.chain) === "p2tr")
    warn(
      "The sheet's descriptors do not cover this address. Only `belfry wallet recover` finds it.",
    );
  console.log(own);
}
