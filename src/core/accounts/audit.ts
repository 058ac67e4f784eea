import type { Selectable } from "kysely";
import type { Clock } from "../../lib/clock.ts";
import type { Schema } from "../store/schema.ts";
import { keyedHash, type Secret } from "../store/secret.ts";
import { type Db, readSetting, type Tx, takeLock, writeSetting } from "../store/store.ts";
import type { Actor } from "./caller.ts";

const HEAD_SETTING = "audit head";

type AuditRow = Omit<Selectable<Schema["audit_log"]>, "id" | "seal">;

function mac(key: Uint8Array, ...fields: unknown[]): string {
  return keyedHash(key, Buffer.from(JSON.stringify(fields))).toString("hex");
}

function sealOf(key: Uint8Array, link: string, entry: AuditRow): string {
  const { at, workspace_id, actor, action, details } = entry;
  return mac(key, "entry", link, at, workspace_id, actor, action, details);
}

// Only the newest link is stored, and making one takes the secret. So someone who deletes the
// latest entries cannot forge the link for the new end, and verification fails from then on.
const linkAfter = (key: Uint8Array, seal: string): string => mac(key, "link", seal);

/** The audit log: a chain of MACs. Each entry is written in the same transaction as its change. */
export class Audit {
  readonly #key: Uint8Array;
  readonly #clock: Clock;

  constructor({ secret, clock }: { secret: Secret; clock: Clock }) {
    this.#key = secret.subkey("audit");
    this.#clock = clock;
  }

  async record(tx: Tx, who: Actor, action: string, details: object = {}): Promise<void> {
    // This shares the events lock. With a lock of its own, two transactions could deadlock.
    await takeLock(tx, "events");
    const entry = {
      at: this.#clock.now(),
      workspace_id: who.workspaceId,
      actor: who.actor,
      action,
      details: JSON.stringify(details),
    };
    const seal = sealOf(this.#key, (await readSetting(tx.db, HEAD_SETTING)) ?? "", entry);
    await tx.db
      .insertInto("audit_log")
      .values({ ...entry, seal })
      .execute();
    await writeSetting(tx, HEAD_SETTING, linkAfter(this.#key, seal));
  }
}

export type AuditCheck =
  { intact: true; entries: number; seal: string | undefined } | { intact: false; problem: string };

/** Checks the whole chain. `db` must be a snapshot, or a new entry would look like tampering. */
export async function verifyAudit(db: Db, secret: Secret): Promise<AuditCheck> {
  let keys = secret.generations("audit");
  let link = "";
  let entries = 0;
  let last: { id: number; seal: string } | undefined;
  for (let more = true; more; ) {
    const query = db.selectFrom("audit_log").selectAll().orderBy("id").limit(1000);
    const rows = await (last ? query.where("id", ">", last.id) : query).execute();
    for (const row of rows) {
      // The chain moves on to a later key at each rotation, and never back.
      const generation = keys.findIndex((key) => row.seal === sealOf(key, link, row));
      const key = keys[generation];
      if (!key) {
        const problem = `entry ${row.id} was changed or forged, or entries before it are missing`;
        return { intact: false, problem };
      }
      keys = keys.slice(generation);
      link = linkAfter(key, row.seal);
      entries++;
      last = row;
    }
    more = rows.length > 0;
  }
  // Creating an account always writes an entry, so accounts with an empty log mean a wipe.
  const wiped = !last && (await db.selectFrom("accounts").select("id").limit(1).executeTakeFirst());
  // A rotation writes an entry too. So a chain that ends under a retired key was cut or forged.
  if (wiped || keys.length > 1 || link !== ((await readSetting(db, HEAD_SETTING)) ?? "")) {
    const problem = last ? `entries after ${last.id} are missing` : "all its entries are missing";
    return { intact: false, problem };
  }
  return { intact: true, entries, seal: last?.seal };
}
