import { DAY, type Millis } from "../base/clock.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { BlockTree } from "../chain/blocks.ts";
import { requestLookBacks } from "../chain/lookback-queue.ts";
import { Refusal } from "../http/errors.ts";
import { admitDevice, findDevice } from "../notify/devices.ts";
import type { Secret } from "../store/secret.ts";
import type { Tx } from "../store/store.ts";
import type { Vault } from "./admission.ts";
import { claimCommitment } from "./commitments.ts";
import { addKeys } from "./key-index.ts";
import type { RegisterBody } from "./requests.ts";
import { isFinal } from "./rules.ts";
import { createWatches } from "./watches.ts";

const TRIGGERS_A_DAY = 100_000;

/** A vault with few triggers and long names is charged for its text instead. */
const BYTES_PER_TRIGGER = 512;

export interface Registration extends Omit<RegisterBody, "vaults"> {
  network: NetworkName;
  vaults: Vault[];
  /** The address whose daily budget pays for it. Undefined when limits are off. */
  client: string | undefined;
}

export type Registered = "stored" | "already opened";

/** Stores a request. A `Refusal` leaves the transaction half done, so it must be rolled back. */
export async function register(
  tx: Tx,
  request: Registration,
  secret: Secret,
  now: Millis,
): Promise<Registered> {
  const { network, vaults } = request;
  if (vaults.length === 0 && !(await findDevice(tx.db, secret, request.pushToken))) return "stored";
  const deviceId = await admitDevice(tx, secret, request.pushToken, now);
  if (vaults.length === 0) return "stored";
  const numbers = new Map(vaults.map((vault) => [vault.vaultId, vault.vaultNumber]));
  const watchIds = await watchesOf(tx, deviceId, network, [...numbers.keys()]);
  if (watchIds.size === numbers.size && (await allFinal(tx, network, [...watchIds.values()]))) {
    return "already opened";
  }

  for (const { commitment, vaultId, field } of vaults) {
    if (commitment && !(await claimCommitment(tx, network, commitment, vaultId))) {
      throw new Refusal(403, `${field}.commitment: is already used for another vault`);
    }
  }
  const unknown = [...numbers.keys()].filter((vaultId) => !watchIds.has(vaultId));
  const created = await createWatches(tx, network, unknown.length, now);
  for (const [n, vaultId] of unknown.entries()) watchIds.set(vaultId, created[n] as number);
  await saveRegistrations(tx, request, deviceId, watchIds, numbers);

  const additions = vaults.map(({ vaultId, txids, outpoints, commitment }) => {
    const watchId = watchIds.get(vaultId) as number;
    return { watchId, txids, outpoints, parent: commitment };
  });
  const added = await addKeys(tx, additions, new Set(created));
  const least = 1 + Math.floor(textSize(request) / BYTES_PER_TRIGGER);
  const cost = added.reduce((sum, keys) => sum + Math.max(keys.txids.length, least), 0);
  const { client } = request;
  const spent =
    client !== undefined && cost > 0 ? await charge(tx, secret.digest(client), cost, now) : 0;
  await requestLookBacks(tx, network, added, spent);
  return "stored";
}

function textSize({ walletName, walletUUID, watchtowerId }: Registration): number {
  return Buffer.byteLength(walletName + walletUUID + watchtowerId);
}

async function watchesOf(
  tx: Tx,
  deviceId: number,
  network: NetworkName,
  vaultIds: string[],
): Promise<Map<string, number>> {
  const rows = await tx.db
    .selectFrom("registrations")
    .select(["vault_id", "watch_id"])
    .where("device_id", "=", deviceId)
    .where("network", "=", network)
    .where("vault_id", "in", vaultIds)
    .execute();
  return new Map(rows.map((row) => [row.vault_id, row.watch_id]));
}

async function allFinal(tx: Tx, network: NetworkName, watchIds: number[]): Promise<boolean> {
  const tip = await new BlockTree(tx.db, network).tip();
  const alerts = await tx.db
    .selectFrom("alerts")
    .select(["watch_id", "block_height"])
    .where("watch_id", "in", watchIds)
    .execute();
  const final = alerts.filter((alert) => isFinal(alert.block_height, tip?.height));
  return new Set(final.map((alert) => alert.watch_id)).size === watchIds.length;
}

async function saveRegistrations(
  tx: Tx,
  request: Registration,
  deviceId: number,
  watchIds: Map<string, number>,
  numbers: Map<string, number>,
): Promise<void> {
  const wallet = {
    wallet_uuid: request.walletUUID,
    wallet_name: request.walletName,
    watchtower_id: request.watchtowerId,
    locale: request.locale,
  };
  const rows = [...numbers].map(([vaultId, vaultNumber]) => ({
    watch_id: watchIds.get(vaultId) as number,
    device_id: deviceId,
    network: request.network,
    vault_id: vaultId,
    vault_number: vaultNumber,
    ...wallet,
  }));
  await tx.db
    .insertInto("registrations")
    .values(rows)
    .onConflict((conflict) =>
      conflict
        .column("watch_id")
        .doUpdateSet((eb) => ({ ...wallet, vault_number: eb.ref("excluded.vault_number") })),
    )
    .execute();
}

/** Returns what the address had used before. */
async function charge(tx: Tx, address: Buffer, cost: number, now: Millis): Promise<number> {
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
    throw new Refusal(429, message, (day + 1) * DAY - now);
  }
  if (used === cost) await tx.db.deleteFrom("quotas").where("day", "<", day).execute();
  return used - cost;
}
