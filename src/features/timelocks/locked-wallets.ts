import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { batches } from "../../lib/batches.ts";
import {
  hasTimelock,
  type SpendingPath,
  spendingPathsOf,
} from "../../lib/bitcoin/spending-paths.ts";
import { reasonOf } from "../../lib/errors.ts";
import { keysOf, type Wallet, watchedWallets } from "../wallets/index.ts";

export interface LockedWallet {
  wallet: Wallet;
  paths: SpendingPath[];
  /** Set when its timelocks cannot be read, and says why. */
  problem?: string;
}

/** Finds the wallets that have timelocks. Descriptors are sealed, so no query can. */
export class LockedWallets {
  readonly #secret: Secret;
  /** The ids of those that have none. A wallet's descriptors never change, and no id is used twice. */
  readonly #plain = new Set<number>();

  constructor(secret: Secret) {
    this.#secret = secret;
  }

  async read(wallet: Wallet): Promise<LockedWallet> {
    try {
      const descriptors = keysOf(wallet, this.#secret)?.descriptors ?? [];
      if (!descriptors.some(hasTimelock)) this.#plain.add(wallet.id);
      return { wallet, paths: await spendingPathsOf(descriptors) };
    } catch (error) {
      return { wallet, paths: [], problem: reasonOf(error) };
    }
  }

  async among(db: Db, which: { network: string } | { workspace_id: number }) {
    const rows = await watchedWallets(db)
      .select("id")
      .where((eb) => eb.and(which))
      .where("keys_sealed", "is not", null)
      .orderBy("id")
      .execute();
    const found: LockedWallet[] = [];
    const candidates = rows.map(({ id }) => id).filter((id) => !this.#plain.has(id));
    for await (const ids of batches(candidates, 50)) {
      const wallets = watchedWallets(db).selectAll().where("id", "in", ids).orderBy("id");
      for (const wallet of await wallets.execute()) found.push(await this.read(wallet));
    }
    return found.filter(({ paths, problem }) => problem || paths.length > 0);
  }
}
