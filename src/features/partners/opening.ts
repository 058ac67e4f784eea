// Opens a partner's copy when its trigger appears, and arms it as a rescue like any other.
import { z } from "zod";
import type { ChainListener, SeenBatch } from "../../core/chain/listeners.ts";
import type { SeenIn } from "../../core/chain/watcher.ts";
import type { BitcoinChain } from "../../core/feature.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { parseColumn } from "../../core/store/columns.ts";
import { sealInto } from "../../core/store/sealed.ts";
import {
  type Db,
  type Tx,
  takeLock,
  withSavepoint,
  writeUnderLock,
} from "../../core/store/store.ts";
import { offload } from "../../core/threads/pool.ts";
import { forEachIsolated, groupBy } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { SECOND } from "../../lib/clock.ts";
import { type CopyKey, keyFor } from "../../lib/sealed-copy.ts";
import { oneLine } from "../../lib/text.ts";
import { armForOwner, follow, type Plan, planFor, vaultOfRescue } from "../rescue/index.ts";
import { alertRaiser } from "../vaults/index.ts";
import { READ_BODY } from "./body.ts";
import { setGuestChannels } from "./guest-channels.ts";
import { blobsOf, type Held } from "./holding.ts";
import type { Orders } from "./messages.ts";
import { applyOrders, applyToReturn, directionsOf, readOrders } from "./obeying.ts";
import { findPartner, guestOf, ownName, type Partner, type PartnerParts, tell } from "./partner.ts";

const seenInSchema = z.object({
  block: z.object({ hash: z.string(), height: z.int() }).optional(),
  minedAt: z.number().optional(),
  tipHeight: z.number().optional(),
  past: z.boolean().optional(),
  hearsay: z.boolean().optional(),
  stale: z.boolean().optional(),
});

interface Sighting {
  id: number;
  txid: Hash;
  seen_in: string | null;
}

interface Contents extends CopyKey {
  plan: Plan;
  orders: Orders;
}

const heldById = (db: Db, id: number): Promise<Held | undefined> =>
  db.selectFrom("held_copies").selectAll().where("id", "=", id).executeTakeFirst();

/**
 * A block only stores which transactions fit a hint. They are tried afterwards, so that no partner's
 * copy, however large or broken, holds up the chain or anyone's alert.
 */
export class Opener implements ChainListener {
  readonly #parts: PartnerParts;
  readonly #chain: BitcoinChain;
  readonly #loop: Loop;

  constructor(parts: PartnerParts, chain: BitcoinChain) {
    this.#parts = parts;
    this.#chain = chain;
    this.#loop = new Loop(chain, {
      purpose: `open partners' copies on ${chain.network}`,
      period: () => 10 * SECOND,
      step: () => this.#step(),
    });
    chain.store.on("partners", chain.signal, this.#loop.wake);
  }

  run(): Promise<void> {
    return this.#loop.run();
  }

  async inspect({ matches, seenIn }: SeenBatch) {
    const hits = matches.filter(({ purpose }) => purpose === "hint");
    if (hits.length === 0) return {};
    const parts = this.#parts;
    async function record(tx: Tx): Promise<void> {
      await takeLock(tx, "events");
      for (const [watchId, own] of groupBy(hits, (hit) => hit.watchId)) {
        const query = tx.db.selectFrom("held_copies").selectAll().where("watch_id", "=", watchId);
        const held = await query.where("fault", "is", null).executeTakeFirst();
        if (!held) continue;
        const rows = own.map(({ transaction: { txid } }) => ({
          held_id: held.id,
          txid,
          seen_in: JSON.stringify(seenIn),
        }));
        await tx.db.insertInto("held_sightings").values(rows).execute();
        // The verdict is stored with the alert, so that no race starts without it. If that fails,
        // `#try` does it again.
        if (held.rescue_id !== null) await withSavepoint(tx, () => applyToReturn(tx, parts, held));
      }
      tx.announce("partners");
    }
    return { record };
  }

  async #step(): Promise<"again" | undefined> {
    const { store, network } = this.#chain;
    const sightings = await store.db
      .selectFrom("held_sightings")
      .innerJoin("held_copies", "held_copies.id", "held_id")
      .selectAll("held_sightings")
      .select("partner_id")
      .where("network", "=", network)
      .orderBy("held_sightings.id")
      .execute();
    // Partners take turns, one copy each.
    const turns = [...groupBy(sightings, ({ partner_id }) => partner_id).values()].map((all) =>
      all.filter(({ held_id }) => held_id === all[0]?.held_id),
    );
    await forEachIsolated(turns, (own) => this.#try(own[0]?.held_id ?? 0, own));
    return sightings.length > 0 ? "again" : undefined;
  }

  async #try(heldId: number, sightings: Sighting[]): Promise<void> {
    const { store, clock } = this.#chain;
    const held = await heldById(store.db, heldId);
    const partner = held && (await findPartner(store.db, held.partner_id));
    if (!held || !partner) return;
    const forget = ({ db }: Tx): Promise<unknown> =>
      db
        .deleteFrom("held_sightings")
        .where("held_id", "=", heldId)
        .where("id", "<=", sightings.at(-1)?.id ?? 0)
        .execute();
    try {
      const contents = held.rescue_id === null ? await this.#open(held, sightings) : undefined;
      if (contents) await setGuestChannels(this.#parts, partner, contents.orders.channels, "add");
      await writeUnderLock(store, async (tx) => {
        // Its orders may have changed while it was being read.
        const present = await heldById(tx.db, heldId);
        if (present) await this.#respond(tx, present, partner, sightings, contents);
        await forget(tx);
      });
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      const fault = oneLine(error.message, 200);
      await writeUnderLock(store, async (tx) => {
        await tx.db.updateTable("held_copies").set({ fault }).where("id", "=", heldId).execute();
        await forget(tx);
        const title = `A vault of yours is being opened, and your partner ${ownName(this.#parts)} cannot rescue it`;
        const body = `What its sealed copy holds cannot be used (${fault}). If it was not you, rescue the coins now.`;
        await tell(
          tx,
          "their owner",
          partner,
          { type: "partner.opened", title, body },
          clock.now(),
        );
      });
    }
  }

  /** Undefined if the transactions only share a hint. Throws a `Refusal` for a copy that holds rubbish. */
  async #open(held: Held, sightings: Sighting[]): Promise<Contents | undefined> {
    const [id, { hints, body }] = [
      Buffer.from(held.copy_id, "hex"),
      await blobsOf(this.#chain.store.db, held),
    ];
    const key = sightings.map(({ txid }) => keyFor(id, hints, txid)).find(Boolean);
    if (!key) return undefined;
    const orders = readOrders({ id, key }, held.orders);
    const file = await offload(READ_BODY, { id, key, body }, `partner ${held.partner_id}`);
    const isOwn = file.ladders.some(({ trigger }) =>
      sightings.some(({ txid }) => txid === trigger),
    );
    if (!isOwn || file.network !== held.network)
      throw new Refusal(400, "it has no rescue for this trigger");
    const name = `${oneLine(orders.name)}, guarded by your partner ${ownName(this.#parts)}`;
    return {
      id,
      key,
      orders,
      plan: planFor(file, { ...orders, name, budget: BigInt(orders.budget) }),
    };
  }

  /** All in one transaction, so that the race never sees an opening without its stand-down. */
  async #respond(
    tx: Tx,
    before: Held,
    partner: Partner,
    sightings: Sighting[],
    contents: Contents | undefined,
  ): Promise<void> {
    const [{ secret, responder }, now] = [this.#parts, this.#chain.clock.now()];
    let held = before;
    if (contents && held.rescue_id === null) {
      const rescue_id = await armForOwner(
        tx,
        { secret, now, payer: await guestOf(tx.db, partner) },
        contents.plan,
      );
      const key_sealed = await sealInto(
        tx,
        secret,
        "held_copies.key_sealed",
        held,
        contents.key.toString("hex"),
      );
      await tx.db.updateTable("held_copies").set({ rescue_id }).where("id", "=", held.id).execute();
      held = { ...held, rescue_id, key_sealed };
      await follow(tx, rescue_id, directionsOf(held, readOrders(contents, held.orders), now), now);
    }
    const vault = held.rescue_id === null ? undefined : await vaultOfRescue(tx.db, held.rescue_id);
    if (!vault) return;
    const raiseAlerts = alertRaiser({ ...this.#chain, responder });
    for (const { txid, seen_in } of sightings.filter(({ txid }) => vault.triggers.includes(txid))) {
      const seenIn: SeenIn =
        seen_in === null
          ? { past: true }
          : (parseColumn(seenInSchema, seen_in, "held_sightings.seen_in") as SeenIn);
      await raiseAlerts(tx, [{ watchId: vault.watchId, txid }], seenIn);
    }
    if (before.rescue_id !== null) return applyToReturn(tx, this.#parts, held);
    await applyOrders(tx, this.#parts, held);
    const title = `Your partner ${ownName(this.#parts)} has opened its copy of “${oneLine(contents?.orders.name ?? "")}”`;
    const body =
      "It follows the same policy as your own tower. If the opening is yours, stand the rescue down there. If your tower is down, use the stand-down link that you kept for this partner.";
    await tell(tx, "their owner", partner, { type: "partner.opened", title, body }, now);
  }
}
