// Keeps each partner's copies and orders as they should be, and exchanges greetings with it.
import { hash, randomBytes } from "node:crypto";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Context, Tx } from "../../core/store/store.ts";
import { type Millis, SECOND, steadyNow } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { sealOrders } from "../../lib/sealed-copy.ts";
import { rescueById } from "../rescue/index.ts";
import { ask, PartnerRefusal } from "./client.ts";
import { channelsFor } from "./guest-channels.ts";
import type { Orders } from "./messages.ts";
import { endPartnership } from "./pairing.ts";
import { type Partner, type PartnerParts, partnersIn, updatePartner } from "./partner.ts";
import {
  digestOfOrders,
  keysOf,
  ordersFor,
  type Placement,
  placementsWith,
  type Shared,
  sealedOf,
  sharedCopies,
} from "./sharing.ts";
import { isSigned, receiptText } from "./signing.ts";
import { greetingFor, noteCopy, takeGreeting } from "./status.ts";

const GREETING_PERIOD: Millis = 30 * SECOND;

/** After a partner did not answer, and after it refused one copy. */
const RETRY = { unreachable: 5 * SECOND, refused: 60 * SECOND };

/** In place of a digest: the partner holds the copy, but which orders it follows is not known. */
const UNKNOWN = "unknown";

export async function updatePlacement(
  { db }: Tx,
  shared: Shared,
  partner: Partner,
  changes: Partial<Placement>,
): Promise<void> {
  await db
    .updateTable("copy_placements")
    .set(changes)
    .where((eb) => eb.and({ shared_id: shared.id, partner_id: partner.id }))
    .execute();
}

/** Also notes which of our copies the partner has lost, or has other orders for, as after either's restore. */
export async function greet(parts: PartnerParts, partner: Partner): Promise<void> {
  const { store } = parts;
  const before = await placementsWith(store.db, partner);
  const reply = await ask(parts, partner, "status", await greetingFor(parts, partner));
  await takeGreeting(parts, partner, reply);
  const versions = new Map(reply.status.copies.map(({ id, version }) => [id, version]));
  for (const shared of await sharedCopies(store.db).execute()) {
    const { confirmed = null, version = 0 } = before.get(shared.id) ?? {};
    const theirs = versions.get(shared.copy_id);
    if (!before.has(shared.id) || (theirs ?? 0) === version) continue;
    if (confirmed === null && (theirs ?? 0) < version) continue;
    const changes = {
      confirmed: theirs === undefined || confirmed === null ? null : UNKNOWN,
      version: Math.max(version, theirs ?? 0),
    };
    await store.write(async (tx) => {
      // Orders that were sent meanwhile explain the difference.
      if ((await placementsWith(tx.db, partner)).get(shared.id)?.version !== version) return;
      await updatePlacement(tx, shared, partner, changes);
      tx.announce("partners");
    });
  }
}

/** Each partner is dealt with by itself, so that one which is down delays no other's stand-down. */
export class Syncer {
  readonly #parts: PartnerParts;
  readonly #loop: Loop;
  readonly #running = new Map<number, Promise<void>>();
  /** Partners that were busy when something changed. */
  readonly #missed = new Set<number>();
  /** By `steadyNow`: when a partner is next greeted or tried, and when a refused request is sent again. */
  readonly #dueAt = new Map<string, Millis>();

  constructor(parts: PartnerParts, context: Context) {
    this.#parts = { ...parts, ...context, store: parts.store };
    this.#loop = new Loop(context, {
      purpose: "keep partners up to date",
      period: () => RETRY.unreachable,
      step: () => this.#step(),
    });
    for (const notice of ["partners", "rescues"] as const)
      context.store.on(notice, context.signal, this.#loop.wake);
  }

  async run(): Promise<void> {
    await this.#loop.run();
    await Promise.all(this.#running.values());
  }

  #isDue(what: string): boolean {
    return steadyNow(this.#parts.clock) >= (this.#dueAt.get(what) ?? Number.NEGATIVE_INFINITY);
  }

  #postpone(what: string, by: Millis): void {
    this.#dueAt.set(what, steadyNow(this.#parts.clock) + by);
  }

  async #step(): Promise<undefined> {
    const { store, scheduler, log, signal } = this.#parts;
    for (const partner of await partnersIn(store.db, "active", "ending").execute()) {
      const { id } = partner;
      if (this.#running.has(id)) this.#missed.add(id);
      if (this.#running.has(id) || !this.#isDue(`try ${id}`)) continue;
      const work = this.#attempt(partner)
        .catch(
          (error: unknown) =>
            void (signal.aborted || log.warn(`Cannot update a partner: ${reasonOf(error)}.`)),
        )
        .then(() => {
          this.#running.delete(id);
          if (this.#missed.delete(id)) this.#loop.wake();
        });
      this.#running.set(id, scheduler?.track(work) ?? work);
    }
    await this.#forgetDropped();
  }

  async #attempt(partner: Partner): Promise<void> {
    const { store, signal } = this.#parts;
    let error: string | null = null;
    try {
      await this.#sync(partner);
    } catch (failure) {
      if (signal.aborted) return;
      if (failure instanceof PartnerRefusal && failure.code === "ENDED")
        return endPartnership(this.#parts, partner.id, "ended");
      error = reasonOf(failure);
      this.#postpone(`try ${partner.id}`, RETRY.unreachable - SECOND);
    }
    if (error !== partner.error)
      await store.write((tx) => updatePartner(tx, partner.id, { error }));
  }

  async #sync(partner: Partner): Promise<void> {
    const parts = this.#parts;
    const { db } = parts.store;
    if (partner.state === "ending") {
      await ask(parts, partner, "end", {});
      return endPartnership(parts, partner.id, "ended");
    }
    const [channels, placements] = [
      await channelsFor(parts, partner),
      await placementsWith(db, partner),
    ];
    const work: { shared: Shared; orders: Orders | undefined; placement: Placement | undefined }[] =
      [];
    for (const shared of await sharedCopies(db).execute()) {
      const [orders, placement] = [
        await ordersFor(db, shared, channels),
        placements.get(shared.id),
      ];
      if (orders ? placement?.confirmed !== digestOfOrders(orders) : placement)
        work.push({ shared, orders, placement });
    }
    // A new copy may take long to send, so orders and disarmings go first.
    work.sort(
      (a, b) =>
        Number(!!a.orders && !a.placement?.confirmed) -
        Number(!!b.orders && !b.placement?.confirmed),
    );
    let hasSent = false;
    for (const { shared, orders, placement } of work) {
      const what = `${partner.id} ${shared.id} ${orders && digestOfOrders(orders)}`;
      if (!this.#isDue(what)) continue;
      this.#dueAt.delete(what);
      hasSent = true;
      await (orders
        ? this.#put(partner, shared, orders, placement)
        : this.#drop(partner, shared)
      ).catch((error: unknown) => this.#refused(partner, shared, error, what));
    }
    if (!hasSent && partner.error === null && !this.#isDue(`greet ${partner.id}`)) return;
    await greet(parts, partner);
    this.#postpone(`greet ${partner.id}`, GREETING_PERIOD);
  }

  async #refused(partner: Partner, shared: Shared, error: unknown, what: string): Promise<void> {
    if (!(error instanceof PartnerRefusal) || error.code === "ENDED") throw error;
    const isLost = error.code === "UNKNOWN_COPY";
    if (isLost) this.#missed.add(partner.id);
    else this.#postpone(what, RETRY.refused);
    const changes = isLost ? { confirmed: null } : { error: error.message };
    await this.#parts.store.write((tx) => updatePlacement(tx, shared, partner, changes));
  }

  async #put(
    partner: Partner,
    shared: Shared,
    orders: Orders,
    placement: Placement | undefined,
  ): Promise<void> {
    const { store, secret, clock } = this.#parts;
    const keys = keysOf(shared, secret);
    const version = Math.max(Math.round(clock.now()), (placement?.version ?? 0) + 1);
    // Stored first. If the reply is lost the partner may have these orders, and no longer the old ones.
    const sending = { version, confirmed: placement?.confirmed ? UNKNOWN : null };
    await store.write(({ db }) =>
      db
        .insertInto("copy_placements")
        .values({ shared_id: shared.id, partner_id: partner.id, ...sending })
        .onConflict((conflict) =>
          conflict.columns(["shared_id", "partner_id"]).doUpdateSet(sending),
        )
        .execute(),
    );
    const blobs = placement?.confirmed ? undefined : await sealedOf(store.db, shared);
    const sealed = sealOrders(keys, randomBytes(16), JSON.stringify(orders));
    const { receipt, copy } = await ask(this.#parts, partner, "put", {
      id: shared.copy_id,
      version,
      orders: sealed.toString("base64"),
      opened: orders.opening?.trigger,
      copy: blobs && {
        network: shared.network,
        hints: blobs.hints.toString("base64"),
        body: blobs.body.toString("base64"),
        linkDigest: hash("sha256", keys.tokenFor(partner)),
      },
    });
    const text = receiptText({ id: shared.copy_id, digest: keys.digest, version, orders: sealed });
    if (!isSigned(partner.their_key ?? "", text, receipt))
      throw new PartnerRefusal("its receipt is not for what was sent", undefined);
    const confirmation = {
      confirmed: digestOfOrders(orders),
      receipt: JSON.stringify({ text, signature: receipt }),
      confirmed_at: clock.now(),
      error: null,
    };
    await store.write(async (tx) => {
      await updatePlacement(tx, shared, partner, confirmation);
      await noteCopy(tx, partner.id, copy);
    });
  }

  async #drop(partner: Partner, shared: Shared): Promise<void> {
    await ask(this.#parts, partner, "drop", { id: shared.copy_id });
    await this.#parts.store.write(({ db }) =>
      db
        .deleteFrom("copy_placements")
        .where((eb) => eb.and({ shared_id: shared.id, partner_id: partner.id }))
        .execute(),
    );
  }

  /** A copy whose rescue is gone is kept until no partner may hold it. */
  async #forgetDropped(): Promise<void> {
    const { store } = this.#parts;
    const placed = store.db.selectFrom("copy_placements").select("shared_id");
    for (const { id, rescue_id } of await sharedCopies(store.db)
      .where("id", "not in", placed)
      .execute()) {
      if (rescue_id !== null && (await rescueById(store.db, rescue_id))) continue;
      await store.write(({ db }) =>
        db.deleteFrom("shared_copies").where("id", "=", id).where("id", "not in", placed).execute(),
      );
    }
  }
}
