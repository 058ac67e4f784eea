import { MINUTE, type Millis, SECOND } from "../base/clock.ts";
import { Loop } from "../base/loop.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import type { Follower } from "../chain/follower.ts";
import { blindness, type ChainStatus, canSee } from "../chain/status.ts";
import { recordEvent } from "../notify/events.ts";
import { type Db, readSetting, type Term, type Tx, writeSetting } from "../store/store.ts";

const BLIND_EVENT_AFTER: Millis = 10 * MINUTE;

/** A follower's status, and when it was given. */
export interface Report {
  status: ChainStatus;
  at: Millis;
}

/** Kept in the database, so that neither a restart nor a new leader starts the count again. */
interface Blindness {
  since: Millis;
  announced: boolean;
}

/** What each network's follower says of itself, whichever instance it runs on. */
export class Reports {
  readonly #db: Db;
  readonly #local = new Map<NetworkName, Follower>();

  constructor(db: Db) {
    this.#db = db;
  }

  async of(network: NetworkName, now: Millis): Promise<Report | undefined> {
    const local = this.#local.get(network);
    if (local) return { status: await local.status(), at: now };
    return readJson<Report>(this.#db, `status:${network}`);
  }

  /** Speaks for a follower on this instance, until its term ends. */
  async publish(term: Term, network: NetworkName, follower: Follower): Promise<void> {
    const { store, clock } = term;
    const loop = new Loop(term, {
      purpose: `record the state of ${network}`,
      period: () => 2 * SECOND,
      async step() {
        const report = { status: await follower.status(), at: clock.now() };
        await trackBlindness(term, report);
        // With SQLite there is no other instance to tell.
        if (store.engine === "sqlite") return;
        await store.write((tx) => writeSetting(tx, `status:${network}`, JSON.stringify(report)));
      },
    });
    if (term.signal.aborted) return;
    this.#local.set(network, follower);
    term.signal.addEventListener("abort", () => this.#local.delete(network));
    await loop.run();
  }
}

async function readJson<T>(db: Db, name: string): Promise<T | undefined> {
  return JSON.parse((await readSetting(db, name)) ?? "null") ?? undefined;
}

async function trackBlindness({ store, log }: Term, { status, at }: Report): Promise<void> {
  const { network } = status;
  const name = `blind:${network}`;
  const known = await readJson<Blindness>(store.db, name);
  const save = (tx: Tx, state: Blindness | null): Promise<void> =>
    writeSetting(tx, name, JSON.stringify(state));
  const reason = blindness(status);

  if (reason && !known) {
    await store.write((tx) => save(tx, { since: at, announced: false }));
  } else if (reason && known && !known.announced && at - known.since >= BLIND_EVENT_AFTER) {
    await store.write(async (tx) => {
      await save(tx, { ...known, announced: true });
      await recordEvent(tx, {
        type: "tower.degraded",
        at,
        network,
        data: { since: known.since, reason },
      });
    });
    log.error(
      { event: "tower.degraded" },
      `The ${network} chain has been out of sight for 10 minutes.`,
    );
  } else if (known && canSee(status)) {
    await store.write(async (tx) => {
      await save(tx, null);
      if (known.announced)
        await recordEvent(tx, {
          type: "tower.recovered",
          at,
          network,
          data: { since: known.since },
        });
    });
    if (known.announced)
      log.info({ event: "tower.recovered" }, `The ${network} chain is in sight again.`);
  }
}
