// Retries and reminders are stored as times of day. When the clock is set back they would all wait
// that much longer, so they are moved back with it.
import { sql } from "kysely";
import { MINUTE, type Millis, SECOND, steadyNow, totalSetBack } from "../../lib/clock.ts";
import { roughly } from "../../lib/text.ts";
import { Loop } from "../scheduler/loop.ts";
import type { Schema } from "./schema.ts";
import { type Context, readSetting, takeLock, writeSetting } from "./store.ts";

/** Only those that are safe to bring forward. The co-signer's delays are not, and just last longer. */
const TIMERS: { [Table in keyof Schema]?: (keyof Schema[Table] & string)[] } = {
  outbox: ["due_at", "urgent_since"],
  alert_states: ["remind_at"],
  rescues: ["expected_until"],
  tree_moves: ["expected_until"],
  throttles: ["since"],
};

/** The setting that holds the latest time that any instance has seen, to within a minute. */
const LAST_SEEN = "clock";

/** Instances' clocks may differ by a few seconds. */
const TOLERANCE: Millis = 10 * SECOND;

/** Notes the time. If the stored one is later, moves every timer back by `measured`, or by the difference. */
async function noteTime(
  { store, clock, log }: Context,
  measured: Millis | undefined,
): Promise<void> {
  const step = await store.write(async (tx) => {
    await takeLock(tx, "events");
    const now = clock.now();
    const ahead = Number((await readSetting(tx.db, LAST_SEEN)) ?? 0) - now;
    await writeSetting(tx, LAST_SEEN, String(now));
    // Another instance may have seen the same step, and dealt with it.
    if (measured === undefined || ahead <= TOLERANCE) return 0;
    const step = Math.max(measured, ahead);
    for (const [table, columns] of Object.entries(TIMERS)) {
      for (const column of columns.map((name) => sql.ref(name))) {
        await sql`update ${sql.table(table)} set ${column} = ${column} - ${step}
          where ${column} > ${now}`.execute(tx.db);
      }
    }
    tx.announce("outbox");
    return step;
  });
  if (step > 0)
    log.warn(`The clock was set back by ${roughly(step)}. Retries and reminders keep their pace.`);
}

export function clockStepLoop(context: Context): Loop {
  const { clock } = context;
  /** Undefined at first, as the clock may have been set back while the tower was off. */
  let known: { setBack: Millis; at: Millis } | undefined;
  return new Loop(context, {
    purpose: "keep track of the clock",
    period: () => SECOND,
    async step() {
      const now = { setBack: totalSetBack(clock), at: steadyNow(clock) };
      const measured = now.setBack - (known ?? now).setBack;
      const stepped = !known || measured > TOLERANCE;
      if (known && !stepped && now.at - known.at < MINUTE) return;
      await noteTime(context, stepped ? measured : undefined);
      known = now;
    },
  });
}
