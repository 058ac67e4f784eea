import { z } from "zod";
import { type ChainStatus, canSee } from "../../core/chain/follow/status.ts";
import { allow } from "../../core/http/access.ts";
import { numeral, time } from "../../core/http/fields.ts";
import type { Server } from "../../core/http/server.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Pruner } from "../../core/store/prune.ts";
import type { Store } from "../../core/store/store.ts";
import { isNetworkName } from "../../lib/bitcoin/networks.ts";
import { DAY, MINUTE, type Millis } from "../../lib/clock.ts";
import type { HealthParts } from "./assessment.ts";

const KEPT_FOR: Millis = DAY;

const blocksBehind = z.record(z.string(), z.int().nullable());

const historyView = z.object({
  network: z.string(),
  samples: z.array(
    z.object({
      at: time,
      lag: z
        .int()
        .nullable()
        .describe("Milliseconds that a block waited to be scanned. Null if blind"),
      sources: blocksBehind.describe("Blocks that each source was behind. Null if it was failing"),
    }),
  ),
});

export type LagHistory = z.infer<typeof historyView>;

/**
 * Takes a sample each minute, and sooner at a new Bitcoin block or when the chain is lost or
 * regained.
 */
export class LagRecorder {
  readonly #store: Store;
  #last: { at: Millis; height: number | null; seeing: boolean } | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  async observe(status: ChainStatus, at: Millis): Promise<void> {
    const { network, scannedHeight: height, unscannedSince, tip } = status;
    const seeing = canSee(status);
    const last = this.#last;
    if (status.sources.every(({ state }) => state === "starting")) return;
    const same = last?.height === height || !isNetworkName(network);
    if (same && last?.seeing === seeing && Math.abs(at - last.at) < MINUTE) return;
    const waited = unscannedSince
      ? at - unscannedSince
      : last?.height === height
        ? 0
        : status.latency;
    const behind = status.sources.map((source) => [
      source.name,
      source.state === "failing" || source.height === null
        ? null
        : Math.max((tip ?? 0) - source.height, 0),
    ]);
    const sample = {
      network,
      at,
      lag: seeing ? waited : null,
      sources: JSON.stringify(Object.fromEntries(behind)),
    };
    await this.#store.write(({ db }) =>
      db
        .insertInto("lag_samples")
        .values(sample)
        .onConflict((conflict) => conflict.doNothing())
        .execute(),
    );
    this.#last = { at, height, seeing };
  }
}

export const pruneLag: Pruner = async ({ db }, now) => {
  const old = db.deleteFrom("lag_samples").where("at", "<", now - KEPT_FOR);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};

export function addLagRoute(api: Server, { store, clock, chains }: HealthParts): void {
  async function historyOf(network: string, minutes: number): Promise<LagHistory> {
    const rows = await store.db
      .selectFrom("lag_samples")
      .selectAll()
      .where("network", "=", network)
      .where("at", ">=", clock.now() - minutes * MINUTE)
      .orderBy("at")
      .execute();
    return {
      network,
      samples: rows.map((row) => ({
        ...row,
        sources: parseColumn(blocksBehind, row.sources, "lag_samples.sources"),
      })),
    };
  }

  api.get(
    "/api/lag",
    allow(
      { role: "viewer", scope: "any" },
      {
        tags: ["Tower"],
        summary: "How far each network and source has been behind",
        querystring: z.object({ minutes: numeral(1, KEPT_FOR / MINUTE).default(60) }),
        response: { 200: z.object({ networks: z.array(historyView) }) },
      },
    ),
    async ({ query }) => ({
      networks: await Promise.all(chains.map((network) => historyOf(network, query.minutes))),
    }),
  );
}
