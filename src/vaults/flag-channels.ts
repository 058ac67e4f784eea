import { SECOND } from "../base/clock.ts";
import { Loop } from "../base/loop.ts";
import type { Target } from "../notify/channels/channel.ts";
import { adoptFlags, dropOtherFlags, hasFlags } from "../notify/endpoints.ts";
import type { Secret } from "../store/secret.ts";
import type { Term } from "../store/store.ts";
import { ringOpenAlerts } from "./reminders.ts";
import type { Responder } from "./responder.ts";

export interface FlagParts extends Term {
  secret: Secret;
  responder: Responder;
  notify?: Target[] | undefined;
  notifySecret?: string | undefined;
}

function adopt(parts: FlagParts, dropOthers: boolean): Promise<number> {
  const { store, secret, clock, responder, notify = [], notifySecret } = parts;
  return store.write(async (tx) => {
    const now = clock.now();
    const added = await adoptFlags(tx, secret, {
      targets: notify,
      signingSecret: notifySecret,
      now,
    });
    await ringOpenAlerts(tx, responder, added, now);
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
