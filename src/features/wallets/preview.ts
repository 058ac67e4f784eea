// What Belfry made of a wallet, for its owner to compare before they rely on it.
import { z } from "zod";
import type { Db } from "../../core/store/store.ts";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import type { Account, Branch } from "../../lib/bitcoin/exports/accounts.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { counted } from "../../lib/text.ts";
import { addressesToWatch, fingerprintOf, firstScripts } from "./bitcoin/scripts.ts";
import type { Reading } from "./reading.ts";
import { USUAL_GAP } from "./settings.ts";
import { isEvm, type Keys, type Wallet, watchedWallets } from "./wallet.ts";

export const accountsView = z
  .array(
    z.object({
      kind: z.string().describe("Such as `2-of-3 multisig, native segwit (P2WSH)`"),
      receive: z.string().nullable(),
      change: z.string().nullable(),
    }),
  )
  .describe("The first addresses of each type, to compare with the wallet's own");

export const understoodView = z.object({
  format: z.string().describe("What the text was taken for"),
  name: z.string().nullable().describe("The file's. It becomes the label if none is given"),
  network: z.string().nullable(),
  accounts: accountsView,
  firstAddressVerified: z.boolean().describe("The file names its first address, and that matches"),
  addresses: z.int().describe("How many are watched from the start"),
  labels: z.int(),
  notes: z.array(z.string()).describe("What is not watched, or is in doubt"),
});

export const previewView = understoodView.extend({
  overlaps: z
    .array(z.object({ id: z.string(), label: z.string().nullable(), isSame: z.boolean() }))
    .describe("Watched wallets that have its first addresses"),
});

export type Preview = z.infer<typeof previewView>;

type Accounts = z.infer<typeof accountsView>;

/** An imported list may have hundreds of accounts of one address each. */
const MOST_SHOWN = 20;

type FirstScripts = Map<string | undefined, Uint8Array>;

async function viewAccounts(
  accounts: Account[],
  scripts: FirstScripts,
  network: string,
): Promise<Accounts> {
  const { kindOf } = await import("../../lib/bitcoin/descriptor-text.ts");
  async function firstOf(branch: Branch | undefined): Promise<string | null> {
    const script = branch && scripts.get(branch.descriptor);
    return (script && (await addressOf(script, network as NetworkName))) ?? null;
  }
  return Promise.all(
    accounts.slice(0, MOST_SHOWN).map(async ({ branches: [receive, change] }) => ({
      kind: kindOf(receive.descriptor),
      receive: await firstOf(receive),
      change: await firstOf(change),
    })),
  );
}

export async function understand(
  reading: Reading,
  owner: string,
  gap = USUAL_GAP,
): Promise<z.infer<typeof understoodView>> {
  const { file, keys, handle } = reading;
  const common = { name: null, network: reading.network || null, labels: 0, notes: [] };
  if (!file || !keys) {
    const accounts = [{ kind: "One address", receive: handle, change: null }];
    const alone = "Only this address is watched, and not the rest of its wallet or its change.";
    const kind = isEvm(reading)
      ? { format: "EVM address" }
      : { format: "Bitcoin address", notes: [alone] };
    return { ...common, ...kind, accounts, firstAddressVerified: false, addresses: 1 };
  }
  const { format, name = null, accounts, labels = [], notes } = file;
  const { network } = reading;
  const slots = await firstScripts(reading, 1, owner);
  const scripts = new Map(slots.map(({ branch, script }) => [keys.descriptors[branch], script]));
  const unshown = accounts.length - MOST_SHOWN;
  return {
    ...{ format, name, network, labels: labels.length },
    accounts: await viewAccounts(accounts, scripts, network),
    firstAddressVerified: accounts.some(({ branches }) => branches[0].first !== undefined),
    addresses: addressesToWatch(keys, gap),
    notes:
      unshown > 0
        ? [...notes, `It has ${counted(unshown, "account")} more than are shown.`]
        : notes,
  };
}

/** The first addresses of a wallet that is watched. The co-signer shows those of its own. */
export async function accountsOfWallet(
  db: Db,
  wallet: Wallet,
  keys: Keys | undefined,
): Promise<Accounts> {
  if (!keys || wallet.guarded) return [];
  const { accountsOf } = await import("../../lib/bitcoin/exports/accounts.ts");
  const rows = await db
    .selectFrom("wallet_scripts")
    .select(["branch", "script"])
    .where((eb) => eb.and({ wallet_id: wallet.id, position: 0 }))
    .execute();
  const scripts = new Map(rows.map(({ branch, script }) => [keys.descriptors[branch], script]));
  const accounts = accountsOf(keys.descriptors.map((descriptor) => [{ descriptor }]));
  return viewAccounts(accounts, scripts, wallet.network);
}

export async function overlapsOf(
  db: Db,
  workspaceId: number,
  reading: Reading,
  owner: string,
): Promise<Preview["overlaps"]> {
  const scripts = (await firstScripts(reading, 1, owner)).slice(0, 100).map(({ script }) => script);
  const own = watchedWallets(db)
    .select(["handle", "alias", "label"])
    .where((eb) => eb.and({ workspace_id: workspaceId, network: reading.network }));
  const holders = db
    .selectFrom("wallet_scripts")
    .select("wallet_id")
    .where(
      "fingerprint",
      "in",
      scripts.map((script) => fingerprintOf(script)),
    )
    .where("script", "in", scripts);
  const found = await (isEvm(reading)
    ? own.where("handle", "=", reading.handle)
    : own.where("id", "in", holders)
  )
    .limit(MOST_SHOWN)
    .execute();
  return found.map(({ handle, alias, label }) => {
    return { id: handle, label, isSame: [handle, alias].includes(reading.handle) };
  });
}
