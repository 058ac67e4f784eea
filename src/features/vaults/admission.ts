import type { FastifyRequest } from "fastify";
import { type AccountParts, callerOf } from "../../core/accounts/index.ts";
import type { Keys } from "../../core/chain/sources/source.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { clientOf } from "../../core/http/server.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import type { Store, Tx } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { outpoint, type Transaction } from "../../lib/bitcoin/transaction.ts";
import { DAY, type Millis } from "../../lib/clock.ts";
import { isPaid, ownerOf, readCommitment } from "./commitments.ts";
import type { RegisterBody } from "./requests.ts";

/** A vault of a request, ready to be stored. */
export interface Vault extends Keys {
  /** Its place in the request, for error messages. */
  field: string;
  vaultId: string;
  vaultNumber: number;
  /** Set only when commitments are enforced. */
  commitment: Hash | undefined;
}

export interface AdmissionParts extends Runtime {
  store: Store;
  folder: string;
  withCommitments: boolean;
}

/** Works out what to watch for each vault, and refuses those whose commitment does not pay. */
export async function admitVaults(
  parts: AdmissionParts,
  network: NetworkName,
  given: RegisterBody["vaults"],
): Promise<Vault[]> {
  const vaults: Vault[] = [];
  for (const [index, vault] of given.entries()) {
    const field = `vaults[${index}]`;
    const { vaultId, vaultNumber, triggerTxIds: txids, vaultOutput } = vault;
    const commitment = commitmentOf(parts, vault.commitment, field);
    const outputs = commitment?.outputScripts.length ?? 0;
    if (commitment && typeof vaultOutput === "number" && vaultOutput >= outputs) {
      throw new Refusal(400, `${field}.vaultOutput: the commitment has only ${outputs} output(s)`);
    }
    if (!commitment && txids.length === 0) {
      throw new Refusal(400, `${field}.triggerTxIds: is empty, so there is nothing to watch`);
    }
    const enforced = parts.withCommitments ? commitment : undefined;
    if (enforced) await requirePayment(parts, network, enforced, field);
    const outpoints = commitment ? [outpoint(commitment.txid, vaultOutput ?? 0)] : [];
    vaults.push({ field, vaultId, vaultNumber, txids, outpoints, commitment: enforced?.txid });
  }
  return vaults;
}

function commitmentOf(
  { withCommitments, log }: AdmissionParts,
  given: unknown,
  field: string,
): Transaction | undefined {
  if (given === undefined || given === null || given === "") {
    if (!withCommitments) return undefined;
    throw new Refusal(403, `${field}.commitment: is missing, and this tower requires one`);
  }
  const commitment = readCommitment(given);
  if (typeof commitment !== "string") return commitment;
  const problem = `${field}.commitment: is not a transaction (${commitment})`;
  if (withCommitments) throw new Refusal(400, problem);
  log.warn(`${problem}. Only the listed triggers are watched.`);
  return undefined;
}

/** A commitment that was accepted once stays good, even if its address is later taken off the list. */
async function requirePayment(
  parts: AdmissionParts,
  network: NetworkName,
  commitment: Transaction,
  field: string,
): Promise<void> {
  if (await ownerOf(parts.store.db, network, commitment.txid)) return;
  if (await isPaid(commitment, { ...parts, network })) return;
  throw new Refusal(403, `${field}.commitment: does not pay an authorised address`);
}

const TRIGGERS_A_DAY = 100_000;

/** A vault with few triggers and long names is charged for its text instead. */
const BYTES_PER_TRIGGER = 512;

/** What new keys cost, in triggers, when `text` is stored with each vault. */
export function costOf(added: Keys[], text: string): number {
  const least = 1 + Math.floor(Buffer.byteLength(text) / BYTES_PER_TRIGGER);
  return added.reduce((sum, keys) => sum + Math.max(keys.txids.length, least), 0);
}

/** Takes `cost` from an address's daily budget, or refuses. Returns what it had used before. */
export async function charge(tx: Tx, address: Buffer, cost: number, now: Millis): Promise<number> {
  const day = Math.floor(now / DAY);
  const { used } = await tx.db
    .insertInto("quotas")
    .values({ day, address_digest: address, used: cost })
    .onConflict((conflict) =>
      conflict
        .columns(["day", "address_digest"])
        .doUpdateSet((eb) => ({ used: eb("quotas.used", "+", cost) })),
    )
    .returning("used")
    .executeTakeFirstOrThrow();
  if (used > TRIGGERS_A_DAY) {
    const message = `triggerTxIds: one address may add ${TRIGGERS_A_DAY} new triggers a day`;
    throw new Refusal(429, message, { retryAfter: (day + 1) * DAY - now });
  }
  if (used === cost) await tx.db.deleteFrom("quotas").where("day", "<", day).execute();
  return used - cost;
}

/** Likewise, for a request to the API. The tower's owner has no budget to keep. */
export async function chargeCaller(
  tx: Tx,
  { limited, secret, clock }: AccountParts & { limited: boolean },
  request: FastifyRequest,
  cost: number,
): Promise<number> {
  if (!limited || callerOf(request).account.is_owner) return 0;
  return charge(tx, secret.digest(clientOf(request)), cost, clock.now());
}
