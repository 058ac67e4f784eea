// Whether an alert would reach anyone, by what became of the last message to each channel and phone.
import type { Selectable } from "kysely";
import { DAY, type Millis } from "../../lib/clock.ts";
import { counted } from "../../lib/text.ts";
import type { Endpoint } from "../delivery/endpoints.ts";
import { type EventType, hears } from "../delivery/event-types.ts";
import { patternsForDelivery } from "../delivery/fan-out.ts";
import type { Schema } from "../store/schema.ts";
import type { Db } from "../store/store.ts";
import type { Check, Checker } from "./check.ts";

/** A message that was taken longer ago proves nothing. A drill each month keeps within it. */
const PROOF_LASTS: Millis = 35 * DAY;

export type Reach = "proven" | "unproven" | "failing";

export const RUN_A_DRILL = "Run a drill, with the button on the Overview or with: belfry drill";

function reachOf(isFailing: boolean, takenAt: Millis | null, now: Millis): Reach {
  if (isFailing) return "failing";
  return takenAt !== null && now - takenAt < PROOF_LASTS ? "proven" : "unproven";
}

export function reachOfChannel({ state, error, delivered_at }: Endpoint, now: Millis): Reach {
  return reachOf(state === "suspended" || error !== null, delivered_at, now);
}

export type Phone = Pick<Selectable<Schema["devices"]>, "dead" | "pushed_at" | "push_error">;

export function reachOfPhone({ dead, push_error, pushed_at }: Phone, now: Millis): Reach {
  return reachOf(dead === 1 || push_error !== null, pushed_at, now);
}

/** Whether a channel would carry every alert of a type. */
export function carries(endpoint: Endpoint, type: EventType): boolean {
  return !endpoint.wallet && !endpoint.format && hears(patternsForDelivery(endpoint), type);
}

/** Reads each workspace's channels once, for one round of checks. */
export class Hearing {
  readonly #db: Db;
  readonly #now: Millis;
  readonly #ownersWorkspaceId: number | undefined;
  readonly #channels = new Map<number | null, Promise<Endpoint[]>>();

  constructor(db: Db, now: Millis, ownersWorkspaceId: number | undefined) {
    this.#db = db;
    this.#now = now;
    this.#ownersWorkspaceId = ownersWorkspaceId;
  }

  /**
   * The channels that are not paused. Those of `--notify` count as the owner's workspace's. With null,
   * they are the ones that hear of phones' vaults.
   */
  channelsOf(workspaceId: number | null): Promise<Endpoint[]> {
    const hasTrusted = workspaceId === null || workspaceId === (this.#ownersWorkspaceId ?? 0);
    const found =
      this.#channels.get(workspaceId) ??
      this.#db
        .selectFrom("endpoints")
        .selectAll()
        .where("state", "!=", "inactive")
        .where((eb) =>
          eb.or([
            eb("workspace_id", "=", workspaceId ?? 0),
            ...(hasTrusted ? [eb("trusted", "=", 1)] : []),
          ]),
        )
        .orderBy("id")
        .execute();
    this.#channels.set(workspaceId, found);
    return found;
  }

  async check(
    { ok, warning, failed }: Checker,
    {
      workspaceId,
      type,
      phones = [],
    }: { workspaceId: number | null; type: EventType; phones?: Phone[] },
  ): Promise<Check> {
    const channels = (await this.channelsOf(workspaceId))
      .filter((endpoint) => carries(endpoint, type))
      .map((endpoint) => reachOfChannel(endpoint, this.#now));
    const rung = phones.map((phone) => reachOfPhone(phone, this.#now));
    const count = (all: Reach[], reach: Reach): number => all.filter((one) => one === reach).length;
    const more = { page: "channels" };
    const addOne = "Add a channel that a thief with your phone could not read.";
    if (channels.includes("proven")) {
      if (rung.includes("failing")) {
        const reason =
          "Its channels work, but a phone that registered it did not take its last push.";
        return warning(
          "heard",
          reason,
          "Open the Rewind app on that phone, and run a drill with phones.",
        );
      }
      const reason = `${counted(count(channels, "proven"), "channel")} took the last message sent there.`;
      return ok("heard", reason, more);
    }
    if (channels.includes("unproven")) {
      const reason =
        "No channel has taken a message lately, so it is not known that an alert would arrive.";
      return warning("heard", reason, RUN_A_DRILL, {
        headline: "Your channels are untested",
        label: "Untested",
      });
    }
    if (count(rung, "failing") < rung.length) {
      const untested = rung.includes("proven") ? "" : " It has taken no push lately.";
      const reason = `Only a phone would be told, and a thief who has it can silence it.${untested}`;
      return warning("heard", reason, addOne, {
        ...more,
        headline: "Only your phone would be told",
        label: "Phone only",
      });
    }
    if (channels.length + rung.length === 0)
      return failed("heard", "No channel would carry its alert.", addOne, more);
    const reason =
      "The last message to every channel and phone that would carry its alert did not arrive.";
    return failed("heard", reason, "Mend one or add another, and then run a drill.", more);
  }
}
