import { z } from "zod";
import { holderOf } from "../../core/accounts/index.ts";
import { time } from "../../core/http/fields.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import { detectionOn, detectionView } from "./evm/method.ts";
import type { WalletParts } from "./parts.ts";
import { isEvm, keysOf, thresholdsOf, type Wallet } from "./wallet.ts";

const NOTES = {
  reading:
    "Its past is being read. Until that is done, its balance may be too low, and a spend of an older coin may be noticed late or not at all.",
  full: "Its whole history is known, as a source told it.",
  partial:
    "An address of it is too busy for its whole history to be read. Its oldest coins may be missing, and a spend of those would not be seen.",
  coins:
    "No source could give its history, so only the coins that it held when the watch began are known from before. For the rest, add an Electrum or Esplora source, or run the node with blockfilterindex=1, and rescan.",
  none: "No source could give its history or its coins. What it held before the watch began is missing, and a spend of that would not be seen. Add a node, an Electrum server or Esplora as a source, and rescan.",
  evm: "Its history begins when it was added: EVM nodes keep no index of addresses.",
};

export const historyView = z.object({
  coverage: z.enum(["reading", "full", "partial", "coins", "none"]),
  note: z.string(),
});

export const walletView = z.object({
  address: z.string().describe("Or the xpub or descriptor, as it was given"),
  label: z.string().nullable(),
  accountId: z.string(),
  id: z.string().describe("Names it in paths: its address, or `wal_…` for a wallet of many"),
  kind: z.enum(["evm", "bitcoin"]),
  network: z.string().nullable().describe("Null for an EVM address, which is on every EVM chain"),
  followed: z.boolean().describe("False while the tower is run without its network"),
  cold: z.boolean(),
  guarded: z.boolean().describe("It is the co-signer's: only spends that Belfry did not sign ring"),
  gapLimit: z.int().nullable(),
  thresholds: z.object({
    largeTransfer: z.string().nullable(),
    tokens: z.record(z.string(), z.string()),
    velocityCount: z.int().nullable(),
    velocityWindowMs: z.int(),
    failedTx: z.boolean(),
  }),
  history: historyView,
  detection: z.array(detectionView).describe("For an EVM wallet: how each chain is watched"),
  createdAt: time,
});

export type WalletView = z.infer<typeof walletView>;

export function shownAddress(wallet: Wallet, secret: Secret): string {
  return keysOf(wallet, secret)?.given ?? wallet.handle;
}

export function isFollowed(
  { networks, evmClients }: WalletParts,
  wallet: Pick<Wallet, "network">,
): boolean {
  return isEvm(wallet) ? evmClients.length > 0 : networks.some((name) => name === wallet.network);
}

type Read = Pick<Wallet, "id" | "network" | "outgrown" | "history">;

/** How much of each wallet's history is known. */
export async function historiesOf(
  db: Db,
  wallets: Read[],
): Promise<(wallet: Read) => WalletView["history"]> {
  const ids = wallets.filter((wallet) => !isEvm(wallet)).map(({ id }) => id);
  // In one statement: an older row and an emptied queue would pass a poor history for a full one.
  const rows = await inBatches(ids, (batch) =>
    db
      .selectFrom("wallets")
      .select(["id", "history", "outgrown"])
      .select((eb) =>
        eb
          .exists(
            eb
              .selectFrom("wallet_scripts")
              .select("wallet_id")
              .whereRef("wallet_id", "=", "wallets.id")
              .where("due", "is not", null),
          )
          .as("unread"),
      )
      .where("id", "in", batch)
      .execute(),
  );
  const present = new Map(
    rows.map(({ id, history, outgrown, unread }) => [
      id,
      unread || outgrown > 0 ? ("reading" as const) : history,
    ]),
  );
  return (wallet) => {
    const coverage = present.get(wallet.id) ?? wallet.history;
    return { coverage, note: NOTES[isEvm(wallet) ? "evm" : coverage] };
  };
}

/** Wallets of one workspace. */
export async function viewWallets(parts: WalletParts, wallets: Wallet[]): Promise<WalletView[]> {
  const { store, secret } = parts;
  if (!wallets[0]) return [];
  const holder = await holderOf(store.db, wallets[0].workspace_id);
  const historyOf = await historiesOf(store.db, wallets);
  const detectionOf = await detectionOn(store.db, parts.evmClients);
  return wallets.map((wallet) => ({
    address: shownAddress(wallet, secret),
    label: wallet.label,
    accountId: holder.public_id,
    id: wallet.handle,
    kind: isEvm(wallet) ? "evm" : "bitcoin",
    network: wallet.network || null,
    followed: isFollowed(parts, wallet),
    cold: wallet.cold === 1,
    guarded: wallet.guarded === 1,
    gapLimit: wallet.gap_limit,
    thresholds: thresholdsOf(wallet),
    history: historyOf(wallet),
    detection: isEvm(wallet) ? detectionOf(wallet.cold === 1) : [],
    createdAt: wallet.created_at,
  }));
}

export async function viewWallet(parts: WalletParts, wallet: Wallet): Promise<WalletView> {
  return (await viewWallets(parts, [wallet]))[0] as WalletView;
}
