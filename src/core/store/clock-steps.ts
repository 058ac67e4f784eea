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

/**
 * Notes the time. If the stored one is later and the clock has stepped, moves every timer back by
 * that much. `known` is the clock's total set-back at the last call, and this returns the new one.
 */
async function noteTime(
  { store, clock, log }: Context,
  known: Millis | undefined,
): Promise<Millis> {
  let setBack = 0;
  const step = await store.write(async (tx) => {
    await takeLock(tx, "events");
    const lastSeen = Number((await readSetting(tx.db, LAST_SEEN)) ?? 0);
    // Read together, as the clock may have stepped while this transaction waited for its turn.
    const now = clock.now();
    setBack = totalSetBack(clock);
    const ahead = lastSeen - now;
    const measured = setBack - (known ?? setBack);
    await writeSetting(tx, LAST_SEEN, String(now));
    // Another instance may have seen the same step, and dealt with it.
    if ((known !== undefined && measured <= TOLERANCE) || ahead <= TOLERANCE) return 0;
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
  return setBack;
}

export function clockStepLoop(context: Context): Loop {
  const { clock } = context;
  /** Undefined at first, as the clock may have been set back while the tower was off. */
  let known: { setBack: Millis; at: Millis } | undefined;
  return new Loop(context, {
    purpose: "keep track of the clock",
    period: () => SECOND,
    async step() {
      const at = steadyNow(clock);
      const hasStepped = !known || totalSetBack(clock) - known.setBack > TOLERANCE;
      if (known && !hasStepped && at - known.at < MINUTE) return;
      known = { setBack: await noteTime(context, known?.setBack), at };
    },
  });
}
