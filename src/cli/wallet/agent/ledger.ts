import { DatabaseSync, type DatabaseSyncInstance } from "@photostructure/sqlite";
import { sum } from "../../../lib/amounts.ts";
import type { Millis } from "../../../lib/clock.ts";
import { reasonOf, SetupError } from "../../../lib/errors.ts";

export interface Charge {
  /** Names the exact transaction. It is computed on this machine. */
  digest: string;
  asset: string;
  /** With the fee. */
  cost: bigint;
}

/**
 * Everything that the agent has signed. A signature cannot be taken back, so it counts even if the
 * tower then says that the spend was denied or cancelled.
 */
export class Ledger {
  readonly #db: DatabaseSyncInstance;

  constructor(path: string) {
    try {
      this.#db = new DatabaseSync(path, { timeout: 5000 });
      this.#db.exec(`pragma synchronous = full;
        create table if not exists signed (
          at integer not null, asset text not null, cost text not null, digest text not null
        );
        create index if not exists signed_by_time on signed (asset, at)`);
    } catch (error) {
      throw new SetupError(`Cannot open ${path} (${reasonOf(error)}).`);
    }
  }

  /**
   * Records a charge on disk, unless that would take what was signed after `since` above `most`. It
   * then returns what was signed. Two agents that share the file share the limit.
   */
  charge(charge: Charge, now: Millis, since: Millis, most: bigint): bigint | undefined {
    const { digest, asset, cost } = charge;
    this.#db.exec("begin immediate");
    try {
      const rows = this.#db
        .prepare("select digest, cost from signed where asset = ? and at > ?")
        .all(asset, since) as { digest: string; cost: string }[];
      // The cost is compared too, as a tower can misstate a taproot coin to get a cheap first entry.
      if (rows.some((row) => row.digest === digest && row.cost === String(cost))) return undefined;
      const signed = sum(rows.map((row) => BigInt(row.cost)));
      if (signed + cost > most) return signed;
      this.#db.prepare("insert into signed values (?, ?, ?, ?)").run(now, asset, `${cost}`, digest);
      this.#db.exec("commit");
      return undefined;
    } finally {
      if (this.#db.isTransaction) this.#db.exec("rollback");
    }
  }
}
