// Keeps partners' sealed copies, and watches for their hints.
import type { Selectable } from "kysely";
import { addKeys, findMatches, removeKeys } from "../../core/chain/index/key-index.ts";
import { createWatches } from "../../core/chain/index/watches.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Schema } from "../../core/store/schema.ts";
import { asBuffer, type Db, type Tx, writeUnderLock } from "../../core/store/store.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { digestOf, HINT_SIZE, type SealedCopy, SLOT_SIZE, slotsOf } from "../../lib/sealed-copy.ts";
import { disarmForOwner, stateOfRescue } from "../rescue/index.ts";
import { type CopyStatus, MOST_COPIES, type ReplyOf, type RequestOf } from "./messages.ts";
import { applyOrders } from "./obeying.ts";
import { findPartner, type Partner, type PartnerParts, secretsOf } from "./partner.ts";
import { receiptText, sign } from "./signing.ts";

export type Held = Selectable<Schema["held_copies"]>;

function findHeld(db: Db, { id }: Partner, copy_id: string): Promise<Held | undefined> {
  return db
    .selectFrom("held_copies")
    .selectAll()
    .where((eb) => eb.and({ partner_id: id, copy_id }))
    .executeTakeFirst();
}

const unknownCopy = (): Refusal =>
  new Refusal(404, "it does not hold this copy", { code: "UNKNOWN_COPY" });

export async function blobsOf(db: Db, { id }: Pick<Held, "id">): Promise<SealedCopy> {
  const query = db.selectFrom("held_blobs").selectAll().where("held_id", "=", id);
  const { hints, body } = await query.executeTakeFirstOrThrow();
  return { hints: asBuffer(hints), body: asBuffer(body) };
}

/** Hints go into the index of all watched keys, so a block costs no more queries for them. */
const asTxids = (hints: Buffer): Hash[] => [
  ...new Set(slotsOf(hints).map((slot) => slot.toString("hex", 0, HINT_SIZE).padEnd(64, "0"))),
];

export async function usageOf(db: Db, { id }: Partner): Promise<{ copies: number; bytes: number }> {
  const rows = await db
    .selectFrom("held_copies")
    .select("size")
    .where("partner_id", "=", id)
    .execute();
  return { copies: rows.length, bytes: rows.reduce((total, { size }) => total + size, 0) };
}

export async function stateOfCopy(db: Db, { rescue_id }: Held): Promise<CopyStatus["state"]> {
  return rescue_id === null ? "sealed" : stateOfRescue(db, rescue_id);
}

export async function statusOfCopy(db: Db, held: Held): Promise<CopyStatus> {
  const { copy_id: id, version, orders_state, stood_until, fault } = held;
  return {
    id,
    version: orders_state === "overruled" ? 0 : version,
    state: await stateOfCopy(db, held),
    standDownUntil: stood_until,
    fault,
  };
}

type NewCopy = NonNullable<RequestOf<"put">["copy"]>;

function decode({ hints, body }: NewCopy): SealedCopy & { digest: string } {
  const sealed = { hints: Buffer.from(hints, "base64"), body: Buffer.from(body, "base64") };
  if (sealed.hints.length === 0 || sealed.hints.length % SLOT_SIZE !== 0)
    throw new Refusal(400, "the copy's hints are not whole");
  return { ...sealed, digest: digestOf(sealed) };
}

async function store(
  tx: Tx,
  { networks, clock }: PartnerParts,
  partner: Partner,
  copy_id: string,
  {
    network,
    linkDigest,
    hints,
    body,
    digest,
  }: Omit<NewCopy, "hints" | "body"> & ReturnType<typeof decode>,
): Promise<Held> {
  if (!networks.includes(network)) throw new Refusal(400, `it does not follow ${network}`);
  const [{ copies, bytes }, size] = [await usageOf(tx.db, partner), hints.length + body.length];
  if (copies >= MOST_COPIES || bytes + size > partner.storage) {
    const quota = `${MOST_COPIES} copies and ${Math.floor(partner.storage / 2 ** 20)} MB`;
    throw new Refusal(413, `this tower's quota there is used up: it is ${quota}`, {
      code: "QUOTA",
    });
  }
  const [watchId = 0] = await createWatches(tx, network, 1, clock.now(), "hint");
  const keys = { watchId, txids: asTxids(hints), outpoints: [], parent: undefined };
  await addKeys(tx, [keys], new Set([watchId]));
  const held = await tx.db
    .insertInto("held_copies")
    .values({
      ...{ partner_id: partner.id, copy_id, network, watch_id: watchId, digest, size },
      ...{ version: 0, link_digest: linkDigest, orders: Buffer.of(), orders_state: "fresh" },
    })
    .onConflict((conflict) => conflict.doNothing())
    .returningAll()
    .executeTakeFirst();
  if (!held) throw new Refusal(409, "another copy has this stand-down link");
  await tx.db.insertInto("held_blobs").values({ held_id: held.id, hints, body }).execute();
  // An idle network begins to be followed at this notice.
  tx.announce("lookbacks");
  return held;
}

/** Stores a copy or its new orders. By the time that the receipt is signed, they are in force. */
export async function putCopy(
  parts: PartnerParts,
  partner: Partner,
  request: RequestOf<"put">,
): Promise<ReplyOf<"put">> {
  const { id, version, opened } = request;
  const copy = request.copy && { ...request.copy, ...decode(request.copy) };
  const orders = Buffer.from(request.orders, "base64");
  const { digest, status } = await writeUnderLock(parts.store, async (tx) => {
    const present = await findPartner(tx.db, partner.id);
    if (present?.state !== "active")
      throw new Refusal(410, "its owner has ended the partnership", { code: "ENDED" });
    let held = await findHeld(tx.db, partner, id);
    if (held && version <= held.version)
      throw new Refusal(409, "it has later orders", { code: "STALE" });
    if (held && copy) {
      // It is sent again when a drill has found it damaged or out of the index.
      const { hints, body, digest } = copy;
      if (digest !== held.digest) throw new Refusal(409, "it holds another copy under this id");
      await tx.db
        .updateTable("held_blobs")
        .set({ hints, body })
        .where("held_id", "=", held.id)
        .execute();
      await removeKeys(tx, [held.watch_id]);
      await addKeys(tx, [
        { watchId: held.watch_id, txids: asTxids(hints), outpoints: [], parent: undefined },
      ]);
    }
    held ??= copy && (await store(tx, parts, present, id, copy));
    if (!held) throw unknownCopy();
    const changes = { version, orders, orders_state: "fresh", fault: null } as const;
    await tx.db.updateTable("held_copies").set(changes).where("id", "=", held.id).execute();
    if (held.rescue_id !== null) await applyOrders(tx, parts, { ...held, ...changes });
    else if (opened)
      await tx.db.insertInto("held_sightings").values({ held_id: held.id, txid: opened }).execute();
    tx.announce("partners");
    const stored = (await findHeld(tx.db, partner, id)) as Held;
    return { digest: held.digest, status: await statusOfCopy(tx.db, stored) };
  });
  return {
    copy: status,
    receipt: sign(
      secretsOf(partner, parts.secret).signingKey,
      receiptText({ id, digest, version, orders }),
    ),
  };
}

/** Forgets a copy, and disarms the rescue that it has opened to. One that is not held is no error. */
export async function dropCopy(
  tx: Tx,
  { clock }: PartnerParts,
  partner: Partner,
  copyId: string,
): Promise<void> {
  const held = await findHeld(tx.db, partner, copyId);
  if (!held) return;
  if (held.rescue_id !== null) await disarmForOwner(tx, held.rescue_id, clock.now());
  for (const table of ["held_sightings", "held_blobs"] as const)
    await tx.db.deleteFrom(table).where("held_id", "=", held.id).execute();
  await tx.db.deleteFrom("held_copies").where("id", "=", held.id).execute();
  await removeKeys(tx, [held.watch_id]);
  await tx.db.deleteFrom("watches").where("id", "=", held.watch_id).execute();
}

/** Reads the whole copy back, and looks each hint up as a block's transactions would be. */
export async function proveCopy(
  { store }: PartnerParts,
  partner: Partner,
  { id, challenge }: RequestOf<"prove">,
): Promise<ReplyOf<"prove">> {
  const held = await findHeld(store.db, partner, id);
  if (!held) throw unknownCopy();
  const blobs = await blobsOf(store.db, held);
  const txids = asTxids(blobs.hints);
  const matches = await findMatches(
    store,
    held.network,
    txids.map((txid) => ({ txid })),
  );
  const found = matches.filter(({ watchId }) => watchId === held.watch_id);
  return { proof: digestOf(blobs, challenge), isWatched: found.length === txids.length };
}
