// A drill's push. The phone shows it, and the Rewind app passes over any that has no `watchtowerId`.
import { enqueue, PRIORITY } from "../../core/delivery/outbox.ts";
import type { Message, Topic } from "../../core/delivery/push/topic.ts";
import { type Check, checker } from "../../core/protection/check.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { languagesOf } from "../vaults/index.ts";
import type { Drill } from "./drill.ts";

const TOPIC = "drill.push";

/** Later than this, it would only puzzle whoever gets it. */
const WORTH_SENDING: Millis = 10 * MINUTE;

const TEXTS = {
  en: {
    title: "Drill: this is not an alert",
    body: "This is only a test by your watchtower. A real alert would reach you like this.",
  },
  es: {
    title: "Simulacro: no es una alerta",
    body: "Solo es una prueba de tu torre de vigilancia. Una alerta real te llegaría así.",
  },
};

const topic: Topic = {
  async word(db, deliveries, now) {
    const drills = await db
      .selectFrom("drills")
      .select("id")
      .where(
        "id",
        "in",
        deliveries.map(({ subject_id }) => subject_id),
      )
      .where("started_at", ">", now - WORTH_SENDING)
      .execute();
    const languageOf = await languagesOf(
      db,
      deliveries.map(({ recipient_id }) => recipient_id),
    );
    const wanted = deliveries.filter(({ subject_id }) =>
      drills.some(({ id }) => id === subject_id),
    );
    return new Map(
      wanted.map(({ id, subject_id, recipient_id }) => [
        id,
        (): Message => ({ ...TEXTS[languageOf(recipient_id)], data: { drill: subject_id } }),
      ]),
    );
  },
  // The outbox and the device record all that a drill needs.
  async delivered() {},
  async undelivered() {},
};

export const drillTopics: Record<string, Topic> = { [TOPIC]: topic };

export function queueDrillPushes(tx: Tx, drillId: number, deviceIds: number[]): Promise<void> {
  const push = { channel: "expo", topic: TOPIC, subject_id: drillId, priority: PRIORITY.past };
  return enqueue(
    tx,
    deviceIds.map((recipient_id) => ({ ...push, recipient_id, due_at: 0, urgent_since: null })),
  );
}

/** What became of its push to each phone. One that has yet to be tried is undefined. */
export async function pushChecks(
  db: Db,
  drill: Drill,
  isOver: boolean,
): Promise<(Check | undefined)[]> {
  const rows = await db
    .selectFrom("outbox")
    .innerJoin("devices", "devices.id", "recipient_id")
    .select(["recipient_id as id", "state", "failures", "sent_at", "pushed_at", "push_error"])
    .where("subject_id", "=", drill.id)
    .where("topic", "=", TOPIC)
    .orderBy("recipient_id")
    .execute();
  return rows.map(({ id, state, failures, sent_at, pushed_at, push_error }) => {
    const { ok, failed } = checker({
      subject: `Phone ${id}`,
      about: `phone:${id}`,
      workspaceId: null,
      page: "vaults",
    });
    if (sent_at !== null && (state === "sent" || state === "done")) {
      const took = Math.max((pushed_at ?? sent_at) - drill.started_at, 0);
      return ok("heard", "Expo took the drill's push. Look at the phone to see that it came.", {
        took,
      });
    }
    if (failures === 0 && !isOver) return undefined;
    const reason = `The drill's push did not go: ${push_error ?? "it is still waiting for its turn"}.`;
    return failed("heard", reason, "Open the Rewind app on that phone, and run the drill again.");
  });
}
