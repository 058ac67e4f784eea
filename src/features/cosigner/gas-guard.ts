// Keeps the gas stations to the co-signer's freezes and rules.
import type { Db } from "../../core/store/store.ts";
import type { GasGuard } from "../gas/index.ts";
import { freezeOn } from "./freeze.ts";
import type { CosignerParts } from "./parts.ts";
import { settingsOf } from "./policy.ts";
import { release } from "./release.ts";
import { IN_FLIGHT, isInFlight, rootIdOf, type Spend, versionsOf } from "./spends.ts";

type Place = Pick<Spend, "workspace_id" | "network">;

/** The error of a job that is held for its spend's sake. The spend itself says why. */
export const SPEND_HELD = "Its spend is frozen, or no longer wanted.";

function spendOfCall(
  db: Db,
  { workspace_id, network }: Place,
  signed: string,
): Promise<Spend | undefined> {
  return db
    .selectFrom("spends")
    .selectAll()
    .where((eb) => eb.and({ workspace_id, network, signed }))
    .where("state", "in", IN_FLIGHT)
    .executeTakeFirst();
}

async function hasFrozenSafe(db: Db, { workspace_id, network }: Place): Promise<boolean> {
  const safes = db.selectFrom("guarded_wallets").select("id").where("frozen_at", "is not", null);
  return !!(await safes.where((eb) => eb.and({ workspace_id, network })).executeTakeFirst());
}

/** Whether a co-signed cancellation has taken a spend's place. */
async function isSuperseded(db: Db, spend: Spend): Promise<boolean> {
  return (await versionsOf(db, rootIdOf(spend))).some(
    (one) => one.id > spend.id && isInFlight(one),
  );
}

const whyHeld: GasGuard["whyHeld"] = async (db, station, { purpose, data }) => {
  if (purpose === "deployment") return undefined;
  if (purpose === "execution") {
    const spend = await spendOfCall(db, station, data);
    const isHeld = !spend || (await freezeOn(db, spend)) || (await isSuperseded(db, spend));
    return isHeld ? SPEND_HELD : undefined;
  }
  if ((await settingsOf(db, station.workspace_id)).frozenAt !== null)
    return "The workspace is frozen.";
  // A withdrawal or a top-up could empty the station, which has to pay for the Safe's cancellations.
  return (await hasFrozenSafe(db, station))
    ? "A Safe that this station pays for is frozen."
    : undefined;
};

export function gasGuardOf(parts: CosignerParts): GasGuard {
  return {
    whyHeld,
    async release(store, station, call) {
      const held = await whyHeld(store.db, station, call);
      if (held || call.purpose !== "execution") return held;
      const spend = await spendOfCall(store.db, station, call.data);
      if (!spend) return SPEND_HELD;
      const stop = await release({ ...parts, store }, spend.id);
      return stop && (stop.error ?? SPEND_HELD);
    },
  };
}
