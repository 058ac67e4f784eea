import { sql } from "kysely";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { oneLine } from "../../lib/text.ts";
import { findMatches } from "../chain/index/key-index.ts";
import { asBuffer, type Store } from "../store/store.ts";
import { type Check, checker } from "./check.ts";

interface Watch {
  name: string;
  network: NetworkName;
  watch_id: number;
}

const MOST_NAMED = 5;

/** What a drill says of the index. `missed` names the things whose made-up spend it did not find. */
export function indexCheck(what: string, missed: string[], startedAt: number): Check {
  const { ok, failed } = checker({
    subject: "The index",
    about: "tower",
    workspaceId: null,
    page: null,
  });
  const more = { took: Math.round(performance.now() - startedAt), topic: `index of ${what}` };
  if (missed.length === 0) return ok("seen", `It matched a made-up spend to every ${what}.`, more);
  const names = missed.slice(0, MOST_NAMED).map((name) => `“${oneLine(name)}”`);
  const reason = `It did not find a made-up spend of ${names.join(", ")}, so a real one would be missed.`;
  return failed(
    "seen",
    reason,
    "Restart Belfry, which checks and mends its index, and run the drill again.",
    more,
  );
}

/** Looks up a made-up spend of each watch's first coin, as a real one would be, and stores nothing. */
export async function rehearseWatches(
  store: Store,
  what: string,
  watches: Watch[],
): Promise<Check[]> {
  const [startedAt, missed] = [performance.now(), [] as string[]];
  for (const { name, network, watch_id } of watches) {
    const set = await store.db
      .selectFrom("key_sets")
      .select(sql<Uint8Array>`substr(outpoints, 1, 36)`.as("coin"))
      .where("watch_id", "=", watch_id)
      .where(sql`length(outpoints)`, ">", 0)
      .limit(1)
      .executeTakeFirst();
    const spend = { txid: "0".repeat(64), spends: set ? [asBuffer(set.coin)] : [] };
    const matches = await findMatches(store, network, [spend]);
    if (!matches.some(({ watchId }) => watchId === watch_id)) missed.push(name);
  }
  return watches.length > 0 ? [indexCheck(what, missed, startedAt)] : [];
}
