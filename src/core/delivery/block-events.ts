import { isNetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Move } from "../chain/watcher.ts";
import type { Db, Tx } from "../store/store.ts";
import { type Event, OF_THE_TOWER } from "./event.ts";
import { recordEvents } from "./events.ts";
import { queue } from "./messages.ts";

/** Records a change of the best chain, and releases messages that were waiting for confirmations. */
export async function announceMove(
  tx: Tx,
  network: string,
  { rewound, connected }: Move,
  now: Millis,
): Promise<void> {
  const common = { ...OF_THE_TOWER, at: now, network, body: "" };
  // An EVM chain has tens of thousands of blocks a day, which would drown the other events.
  const events = (isNetworkName(network) ? connected : []).map(({ hash, height }): Event => {
    const title = `Block ${height} on ${network}`;
    return { ...common, type: "block.connected", title, data: { network, hash, height } };
  });
  if (rewound) {
    const data = { network, fromHeight: rewound.to + 1, toHeight: rewound.from };
    const title = `Blocks ${data.fromHeight} to ${data.toHeight} on ${network} are gone`;
    events.unshift({ ...common, type: "block.disconnected", title, data });
    await tx.db
      .deleteFrom("messages")
      .where("state", "=", "held")
      .where("network", "=", network)
      .where("block_height", ">", rewound.to)
      .execute();
  }
  await recordEvents(tx, events);
  const ripe = await tx.db
    .selectFrom("messages")
    .select("id")
    .where("state", "=", "held")
    .where("network", "=", network)
    .where("release_height", "<=", connected.at(-1)?.height ?? 0)
    .execute();
  await queue(
    tx,
    ripe.map(({ id }) => id),
    now,
  );
}

/** Whether a webhook has asked for block events by name, and not merely for everything. */
export async function anyoneAwaitsBlocks(db: Db): Promise<boolean> {
  const query = db
    .selectFrom("endpoints")
    .select("id")
    .where("state", "!=", "inactive")
    .where("events", "like", '%"block.%');
  return (await query.limit(1).executeTakeFirst()) !== undefined;
}
