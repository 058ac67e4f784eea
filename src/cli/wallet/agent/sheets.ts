// Which wallets the agent signs for: those of the sheets that it was given, and those that the
// tower makes later with the same user and backup keys. Those two keys can spend any such wallet.
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { readWalletKey, xOnlyKeyOf } from "../../../features/cosigner/bitcoin/keys.ts";
import { evmKeyIn } from "../../../features/cosigner/client/key-files.ts";
import type { Terms } from "../../../features/cosigner/guarded-wallets.ts";
import { type RecoverySheet, sheetOf } from "../../../features/cosigner/recovery-sheet.ts";
import { nodeOf } from "../../../lib/bitcoin/two-of-three.ts";
import { SetupError } from "../../../lib/errors.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { writeDurably } from "../../../lib/files.ts";
import { oneLine } from "../../../lib/text.ts";
import { warn } from "../../vault/terminal.ts";
import { fromFile, openSheet } from "../inputs.ts";
import { reviewerOf } from "../signing.ts";

/** A sheet, and the file of the key that signs for it. */
export interface KeyedSheet {
  sheet: RecoverySheet;
  keyPath: string;
}

/** What the tower says of a wallet. */
export const listedWallet = z.object({
  id: z.int().nonnegative(),
  name: z.string(),
  network: z.string(),
  layout: z.string().nullable(),
  address: z.string().nullable(),
  keys: z.object({ user: z.string(), backup: z.string(), belfry: z.string().max(1000) }),
});
export type ListedWallet = z.infer<typeof listedWallet>;

/** Five times what a workspace can have, so that a stolen tower cannot fill the disk. */
const MAX_SAVED = 1000;

export async function openSheets(sheets: string[], keys: string[]): Promise<KeyedSheet[]> {
  if (sheets.length !== keys.length)
    throw new SetupError("Give one --key for each --sheet, in the same order.");
  const [given, networks] = [[] as KeyedSheet[], new Map<string, string>()];
  for (const [n, path] of sheets.entries()) {
    const [sheet, keyPath] = [await openSheet(path), keys[n] as string];
    await reviewerOf(sheet, keyPath);
    given.push({ sheet, keyPath });
    const { user, backup } = sheet.keys;
    if (sheet.kind === "safe") {
      if (![user, backup].includes((await fromFile(keyPath, evmKeyIn)).address))
        warn(`${keyPath} is neither the user's key nor the backup key of ${path}.`);
      continue;
    }
    // A Bitcoin signature names no network, so real coins could be signed away under test limits.
    const key = xOnlyKeyOf(nodeOf(user));
    if ((networks.get(key) ?? sheet.network) !== sheet.network)
      throw new SetupError(`${path} has the user key of a sheet for another network. Give one.`);
    networks.set(key, sheet.network);
  }
  return given;
}

/** Throws unless Belfry's key, and a Safe's address, make a wallet of the model's own kind. */
async function termsLike(model: RecoverySheet, listed: ListedWallet): Promise<Terms> {
  const [{ network, layout, chainId = 0 }, { belfry }] = [model, listed.keys];
  if (model.kind === "bitcoin") {
    const keys = { ...model.keys, belfry: readWalletKey(belfry, network, layout) };
    return { kind: "bitcoin", keys, layout };
  }
  const keys = { ...model.keys, belfry } as Record<keyof typeof model.keys, Hex>;
  const { addressesOfNewSafe } = await import("../../../features/cosigner/safe/inspection.ts");
  // Otherwise it could be any other Safe of which the user is an owner.
  const address = addressesOfNewSafe([keys.user, keys.backup, keys.belfry]).find(
    (one) => one === listed.address,
  );
  if (address) return { kind: "safe", keys, chainId, address };
  throw new SetupError("its address is not that of a new Safe of its owners. Give its --sheet");
}

/**
 * The sheet of a wallet that the tower lists. A new one is written here and not fetched, since a
 * tower could put anything in its descriptors and instructions. Throws with the reason if the wallet
 * is not the user's.
 */
export async function sheetFor(
  given: KeyedSheet[],
  listed: ListedWallet,
): Promise<KeyedSheet & { isNew: boolean }> {
  const models = given.filter(
    ({ sheet: { network, kind, layout = "bitgo", keys } }) =>
      network === listed.network &&
      (kind === "safe" || layout === listed.layout) &&
      keys.user === listed.keys.user &&
      keys.backup === listed.keys.backup,
  );
  const same = models.find(({ sheet }) => sheet.keys.belfry === listed.keys.belfry);
  if (same) return { ...same, isNew: false };
  const [model] = models;
  if (!model) throw new SetupError("no --sheet has its network, its user key and its backup key");
  const { network } = model.sheet;
  const terms = await termsLike(model.sheet, listed);
  const sheet = sheetOf({ id: listed.id, name: oneLine(listed.name, 100), network, terms });
  return { sheet, keyPath: model.keyPath, isNew: true };
}

/** Returns the file's path, unless it was there already. None is ever overwritten. */
export function saveSheet(folder: string, sheet: RecoverySheet): string | undefined {
  const path = join(folder, `${sheet.network}-${sheet.id}-${sheet.checksum}.json`);
  if (existsSync(path)) return undefined;
  if (readdirSync(folder).length >= MAX_SAVED)
    throw new SetupError(`${folder} holds ${MAX_SAVED} sheets, more than a tower can have made`);
  writeDurably(path, `${JSON.stringify(sheet, null, 2)}\n`);
  return path;
}
