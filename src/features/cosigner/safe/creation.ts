import { z } from "zod";
import { announce, belfryActor, callerOf } from "../../../core/accounts/index.ts";
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { allow } from "../../../core/http/access.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import type { Db, Tx } from "../../../core/store/store.ts";
import { newAccount } from "../../../lib/evm/accounts.ts";
import { addressProblem, type Hex } from "../../../lib/evm/addresses.ts";
import { openStation } from "../../gas/index.ts";
import { EVERY_EVM_CHAIN } from "../../wallets/index.ts";
import type { PreparedWallet } from "../chain-signer.ts";
import { storeKey } from "../guarded-wallets.ts";
import type { NewWallet } from "../orders.ts";
import { ADMIN, type CosignerParts, writeLocked } from "../parts.ts";
import { deploymentOf, lower, ownersOf, whyUnfit } from "./inspection.ts";

const MAX_SPARE_KEYS = 50;

function keysIn(db: Db, workspaceId: number) {
  return db
    .selectFrom("guard_keys")
    .select(["id", "address"])
    .where("workspace_id", "=", workspaceId)
    .where("address", "is not", null);
}

async function ownerIn(db: Db, field: "userKey" | "backupKey", newWallet: NewWallet): Promise<Hex> {
  const given = newWallet[field];
  const fault = /^(0x)?[0-9a-f]{64}$/i.test(given)
    ? "looks like a private key. Give its address"
    : addressProblem(given);
  if (fault || BigInt(given) <= 1n)
    throw new Refusal(400, `${field}: ${fault ?? "cannot own a Safe"}`);
  const address = lower(given);
  for (const table of ["guard_keys", "gas_stations"] as const) {
    const ours = await db
      .selectFrom(table)
      .select("id")
      .where("address", "=", address)
      .executeTakeFirst();
    if (ours) throw new Refusal(400, `${field}: Belfry holds that key, and would then hold two`);
  }
  return address;
}

export async function prepareSafe(
  parts: CosignerParts,
  evmClient: EvmClient,
  workspaceId: number,
  newWallet: NewWallet,
): Promise<PreparedWallet> {
  const { db } = parts.store;
  const [user, backup] = [
    await ownerIn(db, "userKey", newWallet),
    await ownerIn(db, "backupKey", newWallet),
  ];
  if (user === backup) throw new Refusal(400, "backupKey: must differ from userKey");
  const chainId = await evmClient.chainId();
  const prepared = (address: Hex, belfry: Hex, deployment?: { to: Hex; data: Hex }) => ({
    terms: { kind: "safe", keys: { user, backup, belfry }, chainId, address, deployment } as const,
    toWatch: { handle: address, network: EVERY_EVM_CHAIN },
    ready: !deployment,
    onStore: (tx: Tx) => openStation(tx, parts, belfryActor(workspaceId), evmClient.name),
  });

  const { safeAddress } = newWallet;
  if (!safeAddress) {
    const key = newAccount();
    const found = await deploymentOf(evmClient, [user, backup, key.address]);
    if (!found)
      throw new Refusal(
        409,
        `network: ${evmClient.name} has no factory of Safe 1.5.0 or 1.4.1 at its usual address`,
      );
    const { address, ...deployment } = found;
    return { ...prepared(address, key.address, deployment), key };
  }
  const refusal = (why: string): Refusal =>
    new Refusal(409, `safeAddress: ${why}`, { code: "SAFE_UNFIT" });
  const fault = await whyUnfit(evmClient, safeAddress);
  if (fault) throw refusal(fault);
  const { owners } = await ownersOf(evmClient, safeAddress);
  const nonOwner = [user, backup].find((owner) => !owners.includes(owner));
  if (nonOwner) throw refusal(`${nonOwner} is not among its owners`);
  const third = owners.find((owner) => owner !== user && owner !== backup) as Hex;
  const key = await keysIn(db, workspaceId).where("address", "=", third).executeTakeFirst();
  if (!key)
    throw refusal(
      `its third owner, ${third}, is not Belfry. Have Belfry make an address, and make that an owner in its place`,
    );
  return { ...prepared(safeAddress, third), key: { id: key.id } };
}

export function addKeyRoute(api: Server, parts: CosignerParts): void {
  api.post(
    "/api/cosigner/keys",
    allow(ADMIN, {
      tags: ["Co-signer"],
      summary:
        "Have Belfry make a key, to become the third owner of a Safe that it is then to adopt",
      response: { 201: z.object({ address: z.string() }) },
    }),
    async (request, reply) => {
      const [caller, key] = [callerOf(request), newAccount()];
      await writeLocked(parts, async (tx) => {
        const used = tx.db.selectFrom("guarded_wallets").select("key_id");
        const spare = await keysIn(tx.db, caller.workspaceId).where("id", "not in", used).execute();
        if (spare.length >= MAX_SPARE_KEYS)
          throw new Refusal(
            409,
            `${MAX_SPARE_KEYS} keys await a Safe already, such as ${spare[0]?.address}.`,
          );
        await storeKey(tx, parts, caller.workspaceId, key);
        await announce(tx, parts, caller, {
          type: "guard.key_made",
          title: `Belfry has a new key, ${key.address}`,
          data: { address: key.address },
        });
      });
      return reply.code(201).send({ address: key.address });
    },
  );
}
