// Our own rescues, sealed for partners, and the orders that go with them.
import { hash, randomBytes } from "node:crypto";
import type { Selectable } from "kysely";
import { z } from "zod";
import { Refusal } from "../../core/http/refusal.ts";
import type { Schema } from "../../core/store/schema.ts";
import { NOT_SEALED_YET, sealInto } from "../../core/store/sealed.ts";
import { keyedHash, type Secret } from "../../core/store/secret.ts";
import { asBuffer, type Db, type Tx } from "../../core/store/store.ts";
import {
  BODY_SIZE,
  type CopyKey,
  digestOf,
  type SealedCopy,
  sealCopy,
} from "../../lib/sealed-copy.ts";
import { currentJob, fileOfRescue, type Rescue, rescueById } from "../rescue/index.ts";
import type { Orders, SharedChannel } from "./messages.ts";
import type { Partner } from "./partner.ts";

const LIGHT = ["id", "rescue_id", "name", "network", "copy_id", "key_sealed"] as const;

export type Shared = Pick<Selectable<Schema["shared_copies"]>, (typeof LIGHT)[number]>;
export type Placement = Selectable<Schema["copy_placements"]>;

/** Without their blobs. */
export const sharedCopies = (db: Db) => db.selectFrom("shared_copies").select(LIGHT).orderBy("id");

export async function sealedOf(db: Db, { id }: Shared): Promise<SealedCopy> {
  const query = db.selectFrom("shared_copies").select(["hints", "body"]).where("id", "=", id);
  const { hints, body } = await query.executeTakeFirstOrThrow();
  return { hints: asBuffer(hints), body: asBuffer(body) };
}

export async function placementsWith(db: Db, { id }: Partner): Promise<Map<number, Placement>> {
  const rows = await db
    .selectFrom("copy_placements")
    .selectAll()
    .where("partner_id", "=", id)
    .execute();
  return new Map(rows.map((row) => [row.shared_id, row]));
}

/** `linkKey` never leaves this tower, so a partner that opens the copy cannot stand the others down. */
const keysSchema = z.object({ key: z.string(), linkKey: z.string(), digest: z.string() });

export function keysOf(
  shared: Shared,
  secret: Secret,
): CopyKey & { digest: string; tokenFor(partner: Partner): string } {
  const { key, linkKey, digest } = secret.unsealJson(
    "shared_copies.key_sealed",
    shared,
    keysSchema,
  );
  return {
    id: Buffer.from(shared.copy_id, "hex"),
    key: Buffer.from(key, "hex"),
    digest,
    tokenFor: ({ own_key }) =>
      keyedHash(Buffer.from(linkKey, "hex"), Buffer.from(own_key)).toString("hex", 0, 16),
  };
}

/** Seals a rescue. What it returns stores that, in its caller's transaction. */
export async function prepareCopy(
  db: Db,
  secret: Secret,
  rescue: Rescue,
): Promise<(tx: Tx) => Promise<void>> {
  const { triggers, text } = await fileOfRescue(db, secret, rescue);
  if (text.length >= BODY_SIZE.most - 4)
    throw new Refusal(413, "This rescue's file is too large to seal.");
  const [id, key, linkKey] = [randomBytes(16), randomBytes(32), randomBytes(32)];
  const sealed = sealCopy({ id, key }, triggers, text);
  const keys = JSON.stringify({
    key: key.toString("hex"),
    linkKey: linkKey.toString("hex"),
    digest: digestOf(sealed),
  });
  const { name, network } = rescue;
  return async (tx) => {
    const row = await tx.db
      .insertInto("shared_copies")
      .values({
        rescue_id: rescue.id,
        name,
        network,
        copy_id: id.toString("hex"),
        key_sealed: NOT_SEALED_YET,
        ...sealed,
      })
      .returning("id")
      .executeTakeFirstOrThrow();
    await sealInto(tx, secret, "shared_copies.key_sealed", row, keys);
    tx.announce("partners");
  };
}

/**
 * What partners should hold for a copy, worked out from the rescue as it stands. So no change can be
 * forgotten, whoever made it. Undefined once the rescue is disarmed, or no longer shared.
 */
export async function ordersFor(
  db: Db,
  { rescue_id }: Shared,
  channels: SharedChannel[],
): Promise<Orders | undefined> {
  // An opening uses a stand-down up as its job begins. In this order, one of the two is always seen.
  const rescue = rescue_id === null ? undefined : await rescueById(db, rescue_id);
  if (!rescue) return undefined;
  const job = await currentJob(db, rescue.id);
  const { name, policy, budget, expected_until, expected_above } = rescue;
  return {
    ...{ name, policy, lockBlocks: rescue.lock_blocks, waitBlocks: rescue.wait_blocks, budget },
    standDown:
      expected_until === null
        ? null
        : { until: Math.round(expected_until), above: expected_above ?? 0 },
    opening: job ? { trigger: job.trigger, verdict: job.verdict, spend: job.spend } : null,
    channels,
  };
}

export const digestOfOrders = (orders: Orders): string => hash("sha256", JSON.stringify(orders));
