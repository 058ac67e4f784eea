import type { Keys } from "../../core/chain/sources/source.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import type { Store } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { outpoint, type Transaction } from "../../lib/bitcoin/transaction.ts";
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
