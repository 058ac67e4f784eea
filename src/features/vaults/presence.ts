import { BlockTree } from "../../core/chain/follow/blocks.ts";
import type { Follower } from "../../core/chain/follow/follower.ts";
import { Loop, type Runtime } from "../../core/scheduler/loop.ts";
import type { Db, Store, Tx } from "../../core/store/store.ts";
import { batches, groupBy } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { SECOND } from "../../lib/clock.ts";
import { recordHits } from "./alerts.ts";
import { announce } from "./announcements.ts";
import type { Responder } from "./responder.ts";
import { type Alert, wentUnwatched } from "./rules.ts";

interface PresenceParts extends Runtime {
  store: Store;
  network: NetworkName;
  follower(): Follower;
  responder: Responder;
}

/** An alert whose spend is not confirmed, with every txid and block that it was seen as and in. */
interface Unconfirmed extends Pick<Alert, "id" | "watch_id" | "txid" | "spend" | "present_height"> {
  txids: Hash[];
  blocks: string[];
}

type Change =
  | { kind: "present"; alert: Unconfirmed; height: number }
  | { kind: "missing" | "returned" | "dated"; alert: Unconfirmed };

/**
 * Tracks whether each unconfirmed spend still exists somewhere. That decides whether the next
 * spend continues an alert or starts one. It never closes an alert.
 */
export class Presence {
  readonly loop: Loop;
  readonly #parts: PresenceParts;
  /** Questions that only fresh blocks can answer, with the follower's mark from when each arose. */
  #asked = new Map<string, number>();

  #quietSteps = 0;

  constructor(parts: PresenceParts) {
    this.#parts = parts;
    this.loop = new Loop(parts, {
      purpose: `track unconfirmed spends on ${parts.network}`,
      period: () => 10 * SECOND,
      step: () => this.#step(),
    });
  }

  /** A source has been read. With no unconfirmed spend lately, that changes nothing. */
  looked(): void {
    if (this.#quietSteps < 3) this.loop.wake();
  }

  /** A spend may be about to be stored, or to lose its confirmation. */
  expect(): void {
    this.#quietSteps = 0;
  }

  async #step(): Promise<"again" | undefined> {
    const { store, network } = this.#parts;
    const alerts = await unconfirmedAlerts(store.db, network);
    this.#quietSteps = alerts.length > 0 ? 0 : this.#quietSteps + 1;
    if (alerts.length === 0) this.#asked.clear();
    const changes = alerts.length > 0 ? await this.#review(alerts) : [];
    if (changes.length === 0) return;
    await store.write((tx) => this.#apply(tx, changes));
    return changes.some(({ kind }) => kind === "returned") ? "again" : undefined;
  }

  async #review(alerts: Unconfirmed[]): Promise<Change[]> {
    const { store, network } = this.#parts;
    const follower = this.#parts.follower();
    const rivals = await follower.rivalBlocks();
    const [lastGap] = await new BlockTree(store.db, network).gaps();
    const asked = new Map<string, number>();
    let mark: number | undefined;
    const ask = (question: string): number => {
      let since = this.#asked.get(question);
      if (since === undefined) since = mark ??= follower.lookNow();
      asked.set(question, since);
      return since;
    };

    const changes = alerts.flatMap((alert): Change[] => {
      const question = `${alert.id} ${alert.spend} ${alert.txid}`;
      if (alert.spend === "returned") {
        return follower.hasSeenBlocksSince(ask(question)) ? [{ kind: "dated", alert }] : [];
      }
      const onRival = alert.blocks.some((hash) => rivals.has(hash));
      const height = onRival ? follower.height : follower.inMempoolAt(alert.txids);
      if (height !== undefined) {
        if (this.#asked.has(question)) return [{ kind: "returned", alert }];
        if (wentUnwatched(alert, height)) {
          // Only blocks that we have read count, and until then the old height has to stand.
          return wentUnwatched(alert, follower.height ?? 0) ? [{ kind: "returned", alert }] : [];
        }
        return height === alert.present_height ? [] : [{ kind: "present", alert, height }];
      }
      // It may have left the mempool for a block that we have yet to read.
      const sure = follower.seesMempools && follower.hasSeenAllSince(ask(question));
      const maybeInGap = lastGap !== undefined && lastGap.to > alert.present_height;
      return sure && !maybeInGap ? [{ kind: "missing", alert }] : [];
    });
    this.#asked = asked;
    return changes;
  }

  /** Each update names the state that it expects, since a sighting may have come in between. */
  async #apply(tx: Tx, changes: Change[]): Promise<void> {
    const { network, responder, clock } = this.#parts;
    const follower = this.#parts.follower();
    const pending = tx.db.updateTable("alerts").where("spend", "=", "pending");
    const present = changes.filter((change) => change.kind === "present");
    for (const [present_height, group] of groupBy(present, ({ height }) => height)) {
      for await (const ids of batches(group.map(({ alert }) => alert.id))) {
        await pending.set({ present_height }).where("id", "in", ids).execute();
      }
    }
    for (const { kind, alert } of changes) {
      const same = pending.where("id", "=", alert.id).where("txid", "=", alert.txid);
      if (kind === "returned") await same.set({ spend: "returned" }).execute();
      if (kind === "missing" && follower.inMempoolAt(alert.txids) === undefined) {
        const present_height = Math.min(alert.present_height, follower.height ?? 0);
        const gone = await same.set({ spend: "missing", present_height }).returning("id").execute();
        await announce(
          tx,
          gone.map(({ id }) => ({ alertId: id, type: "vault.dropped" })),
          clock.now(),
        );
      }
    }
    const dated = new Set(
      changes.filter(({ kind }) => kind === "dated").map(({ alert }) => alert.id),
    );
    if (dated.size === 0) return;
    const hits = (await unconfirmedAlerts(tx.db, network))
      .filter(({ id, spend }) => dated.has(id) && spend === "returned")
      .map(({ watch_id, txid }) => ({ watchId: watch_id, txid }));
    await recordHits(tx, hits, { network, seenIn: {}, responder, now: clock.now(), dated: true });
  }
}

async function unconfirmedAlerts(db: Db, network: NetworkName): Promise<Unconfirmed[]> {
  const rows = await db
    .selectFrom("alerts")
    .innerJoin("sightings", "sightings.alert_id", "alerts.id")
    .select(["id", "watch_id", "alerts.txid", "spend", "present_height"])
    .select(["sightings.txid as seen", "block_hash"])
    .where("network", "=", network)
    .where("spend", "in", ["pending", "returned"])
    .where("superseded_at", "is", null)
    .execute();
  return [...groupBy(rows, (row) => row.id).values()].map((group) => ({
    ...(group[0] as (typeof rows)[number]),
    txids: group.map((row) => row.seen),
    blocks: group.map((row) => row.block_hash),
  }));
}
