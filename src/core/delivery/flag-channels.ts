import { SECOND } from "../../lib/clock.ts";
import type { Ringer } from "../alerts/reminding.ts";
import { Loop } from "../scheduler/loop.ts";
import type { Secret } from "../store/secret.ts";
import type { Context } from "../store/store.ts";
import type { Target } from "./channels/channel.ts";
import { dropOtherFlags, hasFlags, storeFlagEndpoints } from "./endpoints.ts";

export interface FlagParts extends Context {
  secret: Secret;
  ringOpen: Ringer;
  notify?: Target[] | undefined;
  notifySecret?: string | undefined;
}

function adopt(parts: FlagParts, dropOthers: boolean): Promise<number> {
  const { store, secret, clock, ringOpen, notify = [], notifySecret } = parts;
  return store.write(async (tx) => {
    const now = clock.now();
    const added = await storeFlagEndpoints(tx, secret, {
      targets: notify,
      signingSecret: notifySecret,
      now,
    });
    await ringOpen(tx, added, now, "all");
    return dropOthers ? dropOtherFlags(tx, secret, notify) : 0;
  });
}

/**
 * Makes the stored `--notify` channels those of this start. The loop puts them back, should
 * another instance be started without them.
 */
export async function keepFlagChannels(parts: FlagParts): Promise<Loop> {
  const { store, secret, log, notify = [] } = parts;
  const dropped = await adopt(parts, true);
  if (dropped > 0) log.warn(`${dropped} channel(s) of an earlier --notify get no more alerts.`);
  return new Loop(parts, {
    purpose: "keep the channels of --notify",
    period: () => 10 * SECOND,
    async step() {
      if (await hasFlags(store.db, secret, notify)) return;
      await adopt(parts, false);
      log.warn("Another instance dropped a channel of --notify. Give them all the same flags.");
    },
  });
}
