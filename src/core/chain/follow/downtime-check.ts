import { MINUTE } from "../../../lib/clock.ts";
import type { Urgency } from "../../net/scheduler.ts";
import { Loop } from "../../scheduler/loop.ts";
import type { Keys, Source } from "../sources/source.ts";
import { LONG_CATCH_UP } from "./block-reader.ts";
import type { Cursor } from "./cursor.ts";
import type { Feed } from "./feed.ts";
import type { FollowingBitcoin } from "./following.ts";
import { PastSpendReporter } from "./lookback.ts";

/** Reading an old block takes its hash, and then the block. */
const REQUESTS_PER_BLOCK = 2;

/** So many questions go ahead of the mempool and of old blocks. The rest take their turn. */
const URGENT_QUESTIONS = 100;

/**
 * After downtime, asks a slow server whether each watched coin has been spent. On a public server's
 * budget a week of blocks takes ten hours to read, and a theft in them cannot wait for that.
 */
export function downtimeCheck(
  following: FollowingBitcoin,
  feed: Feed<Source>,
  cursor: Cursor,
): Loop {
  const { watcher, network } = following;
  const { source } = feed;
  /** The height up to which spends are covered by the questions in `left`, or by those answered. */
  let checkedTo = 0;
  let left: Keys[] = [];
  let answered = 0;

  async function plan(): Promise<void> {
    const { claim, chainError } = feed;
    if (!claim || chainError || !cursor.tip || !source.isLimited) return;
    // New blocks are scanned as they come, so only a further outage calls for a second check.
    if (cursor.tip.height < checkedTo && feed.skippedTo <= checkedTo) return;
    const behind = claim.height - cursor.tip.height;
    if (behind <= LONG_CATCH_UP) return;
    const most = Math.max(behind * REQUESTS_PER_BLOCK, URGENT_QUESTIONS);
    const items = (await watcher.watched?.(most)) ?? [];
    left = items.slice(0, most).flatMap((item): Keys | [] => {
      if ("outpoint" in item) return { txids: [], outpoints: [item.outpoint] };
      return "txid" in item ? { txids: [item.txid], outpoints: [] } : [];
    });
    [checkedTo, answered] = [claim.height, 0];
  }

  async function ask(keys: Keys, urgency: Urgency, spends: PastSpendReporter): Promise<void> {
    const found = await source.lookBack(keys, urgency);
    for (const spend of typeof found === "string" ? [] : found) await spends.report(spend, urgency);
    left = left.filter((other) => other !== keys);
    answered++;
  }

  const loop = new Loop(following, {
    purpose: `ask ${source.name} what was spent on ${network.name} while Belfry was not looking`,
    period: () => (left.length > 0 ? source.tipPeriod : MINUTE),
    async step() {
      if ((cursor.tip?.height ?? 0) >= checkedTo) left = [];
      // A check in its urgent part is finished first, or repeated outages would starve its tail.
      if (left.length === 0 || answered >= URGENT_QUESTIONS) await plan();
      if (left.length === 0) return;
      // Urgent ones are queued together, or old blocks would take the budget between two answers.
      const urgent = URGENT_QUESTIONS - answered;
      const spends = new PastSpendReporter(following, feed);
      const asking = left
        .slice(0, Math.max(urgent, 1))
        .map((keys) => ask(keys, urgent > 0 ? "check" : "spare", spends));
      await Promise.allSettled(asking);
      await Promise.all(asking);
      return "again";
    },
  });
  feed.tasks.push(loop);
  return loop;
}
