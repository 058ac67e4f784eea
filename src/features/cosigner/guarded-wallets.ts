import type { Selectable } from "kysely";
import { sql } from "kysely";
import { z } from "zod";
import { announce, type Caller, held } from "../../core/accounts/index.ts";
import type { Once } from "../../core/http/idempotency.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Schema } from "../../core/store/schema.ts";
import { NOT_SEALED_YET, sealInto } from "../../core/store/sealed.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { LAYOUTS, type Layout } from "../../lib/bitcoin/chain-codes.ts";
import { isNetworkName } from "../../lib/bitcoin/networks.ts";
import { data as hex } from "../../lib/evm/blocks.ts";
import { oneLine } from "../../lib/text.ts";
import { prepareGuard, watchedWallets } from "../wallets/index.ts";
import { type NewWallet, refuseFields } from "./orders.ts";
import { type CosignerParts, requireAllowed, signerOf } from "./parts.ts";
import { MAX_GUARDED_WALLETS } from "./tally.ts";

const bitcoinTerms = z.object({
  kind: z.literal("bitcoin"),
  keys: z.object({ user: z.string(), backup: z.string(), belfry: z.string() }),
  /** Absent means BitGo's. */
  layout: z.enum(LAYOUTS).optional(),
});

const safeTerms = z.object({
  kind: z.literal("safe"),
  /** The owners' addresses when the wallet was created. */
  keys: z.object({ user: hex, backup: hex, belfry: hex }),
  chainId: z.number(),
  address: hex,
  /** The call that deploys the Safe. Absent if an existing Safe was adopted. */
  deployment: z.object({ to: hex, data: hex }).optional(),
});

const termsSchema = z.discriminatedUnion("kind", [bitcoinTerms, safeTerms]);
export type SafeTerms = z.infer<typeof safeTerms>;
export type Terms = z.infer<typeof termsSchema>;

/** A 2-of-3 wallet of which Belfry holds one key. `handle` is the public id of its watched wallet. */
export type GuardedWallet = Selectable<Schema["guarded_wallets"]> & {
  handle: string;
  terms: Terms;
};

/** Undefined for a Safe. */
export function layoutOf({ terms }: Pick<GuardedWallet, "terms">): Layout | undefined {
  return terms.kind === "bitcoin" ? (terms.layout ?? "bitgo") : undefined;
}

interface Reader {
  db: Db;
  secret: Secret;
}

type Which = Partial<
  Pick<GuardedWallet, "id" | "workspace_id" | "wallet_id" | "network" | "name" | "ready">
>;

/** The newest first. */
export async function guardedWallets(
  { db, secret }: Reader,
  which: Which,
): Promise<GuardedWallet[]> {
  const rows = await db
    .selectFrom("guarded_wallets")
    .selectAll()
    .select(
      watchedWallets(db)
        .select("handle")
        .where("id", "=", sql.ref<number>("wallet_id"))
        .as("handle"),
    )
    .where((eb) => eb.and(which))
    .orderBy("id", "desc")
    .execute();
  return rows.map((row) => ({
    ...row,
    handle: row.handle as string,
    terms: secret.unsealJson("guarded_wallets.terms_sealed", row, termsSchema),
  }));
}

/** For an id that a stored row refers to. Guarded wallets are never deleted. */
export async function guardedById(reader: Reader, id: number): Promise<GuardedWallet> {
  return (await guardedWallets(reader, { id }))[0] as GuardedWallet;
}

/** Throws unless the row is in the caller's workspace. Even the tower's owner gets no exception. */
export function requireOwned<Row extends { workspace_id: number }>(
  caller: Caller,
  what: string,
  row: Row | undefined,
): Row {
  return held({ ...caller, visibility: caller.workspaceId }, what, row);
}

export async function ownWallet(
  reader: Reader,
  caller: Caller,
  id: number,
): Promise<GuardedWallet> {
  return requireOwned(caller, "guarded wallet", (await guardedWallets(reader, { id }))[0]);
}

export const quotedName = ({ name }: { name: string }): string => `“${oneLine(name)}”`;

function namesIn(db: Db, workspaceId: number): Promise<{ id: number; name: string }[]> {
  return db
    .selectFrom("guarded_wallets")
    .select(["id", "name"])
    .where("workspace_id", "=", workspaceId)
    .execute();
}

/** Also enforces the limit on wallets. `id` is the wallet being renamed, if any. */
export async function requireFreeName(
  db: Db,
  workspaceId: number,
  name: string,
  id?: number,
): Promise<void> {
  const others = (await namesIn(db, workspaceId)).filter((wallet) => wallet.id !== id);
  if (others.some((wallet) => wallet.name.toLowerCase() === name.toLowerCase())) {
    throw new Refusal(409, "name: another guarded wallet has it");
  }
  if (others.length >= MAX_GUARDED_WALLETS)
    throw new Refusal(409, `A workspace may have ${MAX_GUARDED_WALLETS} guarded wallets.`);
}

export async function storeKey(
  tx: Tx,
  { secret, clock }: CosignerParts,
  workspace_id: number,
  key: { secret: string; address: string | null; xpub?: string },
): Promise<number> {
  const row = {
    workspace_id,
    address: key.address,
    xpub: key.xpub ?? null,
    sealed: NOT_SEALED_YET,
    created_at: clock.now(),
  };
  const made = await tx.db
    .insertInto("guard_keys")
    .values(row)
    .returning("id")
    .executeTakeFirstOrThrow();
  await sealInto(tx, secret, "guard_keys.sealed", made, key.secret);
  return made.id;
}

/** Stores a guarded wallet and starts to watch it, in one database transaction. Returns its id. */
export async function createWallet(
  parts: CosignerParts,
  caller: Caller,
  newWallet: NewWallet,
  once: Once,
): Promise<number> {
  const { store, secret, clock } = parts;
  const [{ name, group = null, network }, { workspaceId }] = [newWallet, caller];
  const earlier = await once.earlier(store.db);
  if (earlier !== undefined) return earlier;
  const signer = signerOf(parts, network);
  await requireAllowed(parts, signer);
  if (!isNetworkName(network))
    refuseFields(newWallet, ["layout", "belfryKey"], "is only for Bitcoin");
  const { terms, key, toWatch, ready, onStore } = await signer.prepareWallet(
    workspaceId,
    newWallet,
  );
  const watch = await prepareGuard(parts, toWatch, name);

  return store.write((tx) =>
    once.make(tx, async () => {
      await requireFreeName(tx.db, workspaceId, name);
      const key_id = "id" in key ? key.id : await storeKey(tx, parts, workspaceId, key);
      const made = await tx.db
        .insertInto("guarded_wallets")
        .values({
          workspace_id: workspaceId,
          wallet_id: (await watch(tx, caller)).id,
          key_id,
          network,
          name,
          group_name: group,
          terms_sealed: secret.seal(
            "guarded_wallets.terms_sealed",
            { key_id },
            JSON.stringify(terms),
          ),
          ready: ready ? 1 : 0,
          created_at: clock.now(),
        })
        .onConflict((conflict) => conflict.doNothing())
        .returning("id")
        .executeTakeFirst();
      if (!made)
        throw new Refusal(
          409,
          terms.kind === "safe"
            ? "safeAddress: that Safe, or Belfry's key in it, belongs to a guarded wallet already"
            : "belfryKey: it belongs to a wallet already",
        );
      await onStore?.(tx);
      const data = { guardedWalletId: made.id, walletId: toWatch.handle, name };
      await announce(tx, parts, caller, {
        type: "guard.created",
        network,
        title: `Wallet ${quotedName(newWallet)} is guarded`,
        data,
      });
      tx.announce("spends");
      return made.id;
    }),
  );
}
