import { type Check, checker } from "../../core/protection/check.ts";
import type { Findings, Scope } from "../../core/protection/scope.ts";
import type { Secret } from "../../core/store/secret.ts";
import { isSameXpub } from "../../lib/bitcoin/xpubs.ts";
import { oneLine } from "../../lib/text.ts";
import { guardedWalletsIn } from "../cosigner/index.ts";
import type { Coins } from "./coins.ts";
import { idOf } from "./ids.ts";

/**
 * Warns of each wallet of which the tower has a second key, whichever API made the wallet. There are
 * no `coins` while the API is off.
 */
export async function storedKeyChecks(
  { store: { db }, workspaceId }: Scope,
  secret: Secret,
  coins?: Coins,
): Promise<Findings> {
  const kept = await db
    .selectFrom("bitgo_keys")
    .select(["id", "xpub", "network"])
    .where("workspace_id", "=", workspaceId)
    .where("private_sealed", "is not", null)
    .execute();
  const wallets = kept.length > 0 ? await guardedWalletsIn({ db, secret }, workspaceId) : [];
  const checks = wallets.flatMap(({ name, handle, terms: { kind, keys } }): Check[] => {
    const own = kind === "bitcoin" ? [keys.user, keys.backup] : [];
    const key = kept.find(({ xpub }) => own.some((one) => isSameXpub(one, xpub)));
    if (!key) return [];
    const subject = `Wallet “${oneLine(name)}”`;
    const { warning } = checker({
      subject,
      about: `wallet:${handle}`,
      workspaceId,
      page: coins ? "guarded" : "wallets",
    });
    const path = `/api/v2/${coins?.on(key.network)?.name ?? "<coin>"}/key/${idOf("key", key.id)}/encryptedPrv`;
    const then = coins ? "Then" : "Then start Belfry with --cosigner, and";
    return [
      warning(
        "kept",
        "The tower stores your key, encrypted by the wallet's passphrase. Someone who steals the tower and guesses the passphrase can spend, whatever the rules say.",
        `Save the key elsewhere and have your program sign with prv. ${then} erase it here, with DELETE ${path}. Earlier backups still have it.`,
        {
          topic: "stored key",
          headline: "The tower holds two keys of a wallet",
          label: "Key on tower",
        },
      ),
    ];
  });
  return { checks };
}
