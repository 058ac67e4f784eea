import { type LookBackRequest, requestLookBacks } from "../../core/chain/follow/lookback-queue.ts";
import { addKeys } from "../../core/chain/index/key-index.ts";
import { createWatches } from "../../core/chain/index/watches.ts";
import { tipOf } from "../../core/chain/tracker/status.ts";
import { admitDevices, type Device } from "../../core/delivery/push/devices.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Tx } from "../../core/store/store.ts";
import { batches, groupBy } from "../../lib/batches.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Vault } from "./admission.ts";
import { charge, costOf } from "./admission.ts";
import { claimCommitment } from "./commitments.ts";
import type { RegisterBody } from "./requests.ts";
import { isFinal } from "./rules.ts";

export interface Registration extends Omit<RegisterBody, "vaults"> {
  network: NetworkName;
  /** At least one. */
  vaults: Vault[];
  /** The address whose daily budget pays for it. Undefined when limits are off. */
  client: string | undefined;
}

export type Registered = "stored" | "already opened";

/** One vault of one request. Entries with the same `name` are the same registration. */
interface RequestedVault {
  name: string;
  request: Registration;
  deviceId: number;
  vault: Vault;
}

const nameOf = (deviceId: number, network: string, vaultId: string): string =>
  `${deviceId} ${network} ${vaultId}`;

/** Stores requests together. A `Refusal` leaves the transaction half done, to be rolled back. */
export async function registerAll(
  tx: Tx,
  requests: Registration[],
  secret: Secret,
  now: Millis,
): Promise<Registered[]> {
  const devices = await admitDevices(
    tx,
    secret,
    requests.map(({ pushToken }) => pushToken),
    now,
  );
  const watchIds = new Map<string, number>();
  const entries: RequestedVault[] = [];
  const outcomes: Registered[] = [];
  for (const request of requests) {
    const { id: deviceId, isNew } = devices.get(request.pushToken) as Device;
    const own = request.vaults.map((vault) => {
      return { name: nameOf(deviceId, request.network, vault.vaultId), request, deviceId, vault };
    });
    if (!isNew) await findWatches(tx, request, deviceId, watchIds);
    const opened = await allFinal(
      tx,
      request.network,
      own.map(({ name }) => watchIds.get(name)),
    );
    outcomes.push(opened ? "already opened" : "stored");
    if (opened) continue;
    await claimCommitments(tx, request);
    entries.push(...own);
  }

  const latest = [...new Map(entries.map((entry) => [entry.name, entry])).values()];
  const unknown = latest.filter(({ name }) => !watchIds.has(name));
  const blank = new Set<number>();
  for (const [network, group] of groupBy(unknown, ({ request }) => request.network)) {
    for (const [n, id] of (await createWatches(tx, network, group.length, now)).entries()) {
      watchIds.set((group[n] as RequestedVault).name, id);
      blank.add(id);
    }
  }
  await saveRegistrations(tx, latest, watchIds);

  const sets = entries.map(({ name, request, vault: { txids, outpoints, commitment } }) => {
    return { request, watchId: watchIds.get(name) as number, txids, outpoints, parent: commitment };
  });
  const lookBacks: LookBackRequest[] = [];
  for (const [request, added] of groupBy(await addKeys(tx, sets, blank), (set) => set.request)) {
    const { client, network, walletName, walletUUID, watchtowerId } = request;
    const cost = costOf(added, walletName + walletUUID + watchtowerId);
    const spent = client === undefined ? 0 : await charge(tx, secret.digest(client), cost, now);
    lookBacks.push({ network, watches: added, spent });
  }
  await requestLookBacks(tx, lookBacks);
  return outcomes;
}

async function findWatches(
  tx: Tx,
  { network, vaults }: Registration,
  deviceId: number,
  watchIds: Map<string, number>,
): Promise<void> {
  const rows = await tx.db
    .selectFrom("registrations")
    .select(["vault_id", "watch_id"])
    .where("device_id", "=", deviceId)
    .where("network", "=", network)
    .where(
      "vault_id",
      "in",
      vaults.map(({ vaultId }) => vaultId),
    )
    .execute();
  for (const row of rows) watchIds.set(nameOf(deviceId, network, row.vault_id), row.watch_id);
}

async function allFinal(
  tx: Tx,
  network: NetworkName,
  watchIds: (number | undefined)[],
): Promise<boolean> {
  if (!watchIds.every((id) => id !== undefined)) return false;
  const tip = await tipOf(tx.db, network);
  const alerts = await tx.db
    .selectFrom("alerts")
    .select(["watch_id", "block_height"])
    .where("watch_id", "in", watchIds)
    .execute();
  const final = alerts.filter((alert) => isFinal(alert.block_height, tip?.height));
  return new Set(final.map((alert) => alert.watch_id)).size === new Set(watchIds).size;
}

async function claimCommitments(tx: Tx, { network, vaults }: Registration): Promise<void> {
  for (const { commitment, vaultId, field } of vaults) {
    if (commitment && !(await claimCommitment(tx, network, commitment, vaultId))) {
      throw new Refusal(403, `${field}.commitment: is already used for another vault`);
    }
  }
}

async function saveRegistrations(
  tx: Tx,
  entries: RequestedVault[],
  watchIds: Map<string, number>,
): Promise<void> {
  const rows = entries.map(({ name, request, deviceId, vault }) => ({
    watch_id: watchIds.get(name) as number,
    device_id: deviceId,
    network: request.network,
    vault_id: vault.vaultId,
    vault_number: vault.vaultNumber,
    wallet_uuid: request.walletUUID,
    wallet_name: request.walletName,
    watchtower_id: request.watchtowerId,
    locale: request.locale,
  }));
  for await (const batch of batches(rows)) {
    await tx.db
      .insertInto("registrations")
      .values(batch)
      .onConflict((conflict) =>
        conflict.column("watch_id").doUpdateSet(({ ref }) => ({
          vault_number: ref("excluded.vault_number"),
          wallet_uuid: ref("excluded.wallet_uuid"),
          wallet_name: ref("excluded.wallet_name"),
          watchtower_id: ref("excluded.watchtower_id"),
          locale: ref("excluded.locale"),
        })),
      )
      .execute();
  }
}
