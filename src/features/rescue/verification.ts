// Whether a file's rescues would be valid and relayed. It is worked out once, and stored.
import { z } from "zod";
import { Loop } from "../../core/scheduler/loop.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Context } from "../../core/store/store.ts";
import { offload, turnOf } from "../../core/threads/pool.ts";
import { forEachIsolated } from "../../lib/batches.ts";
import { rateOf } from "../../lib/bitcoin/fees.ts";
import { relayFault } from "../../lib/bitcoin/standardness.ts";
import { MINUTE } from "../../lib/clock.ts";
import type { Rescue } from "./jobs.ts";
import { parseLadder, type Rung } from "./ladder.ts";

const verificationSchema = z.object({
  /** Triggers for which no rescue would work, and rescues that would not. */
  lostTriggers: z.int(),
  badRescues: z.int(),
  /** What is wrong with the first of those. Completes "It …". */
  fault: z.string().nullable(),
  /** Whether some signature could not be verified, as its script is not the app's. */
  hasUnknownScript: z.boolean(),
  /** The highest nLockTime of any rescue. */
  lockTime: z.int().default(0),
  /** The best rescue of the trigger that is worst off. The thief chooses the trigger. */
  weakest: z
    .object({ fee: z.number(), vsize: z.int(), version: z.int(), anchored: z.boolean() })
    .nullable(),
});

export type Verification = z.infer<typeof verificationSchema>;

/** Undefined for a rescue from before verification, until its turn has come. */
export function verificationOf({ verification }: Rescue): Verification | undefined {
  if (verification === null) return undefined;
  return parseColumn(verificationSchema, verification, "rescues.verification");
}

/** It may verify 20,000 signatures, so it runs on a thread. */
export async function verifyLadders(texts: string[]): Promise<Verification> {
  const { verifySignature } = await import("./signatures.ts");
  const faults: string[] = [];
  let [hasUnknownScript, lockTime] = [false, 0];
  function works(rung: Rung): boolean {
    lockTime = Math.max(lockTime, rung.raw.readUInt32LE(rung.raw.length - 4));
    const signature = relayFault(rung) ?? verifySignature(rung);
    hasUnknownScript ||= signature === "unknown script";
    if (signature === "valid" || signature === "unknown script") return true;
    faults.push(typeof signature === "string" ? signature : signature.fault);
    return false;
  }
  const best = texts.flatMap((text) => parseLadder(text).filter(works).at(-1) ?? []);
  const [weakest] = best.sort(
    (a, b) => Number(Boolean(a.anchor)) - Number(Boolean(b.anchor)) || rateOf(a) - rateOf(b),
  );
  return {
    lostTriggers: texts.length - best.length,
    badRescues: faults.length,
    fault: faults[0] ?? null,
    hasUnknownScript,
    lockTime,
    weakest: weakest
      ? {
          fee: Number(weakest.fee),
          vsize: weakest.vsize,
          version: weakest.version,
          anchored: weakest.anchor !== undefined,
        }
      : null,
  };
}

export const VERIFY_LADDERS = { url: import.meta.url, work: verifyLadders };

/** Verifies the files that an earlier release armed, and those of partners. */
export function verificationLoop(context: Context & { secret: Secret }): Loop {
  const { store, secret } = context;
  const { db } = store;
  async function verify({ id, workspaceId }: { id: number; workspaceId: number }): Promise<void> {
    const rows = await db.selectFrom("ladders").selectAll().where("rescue_id", "=", id).execute();
    const texts = rows.map((row) => secret.unseal("ladders.rungs_sealed", row));
    const found = await offload(VERIFY_LADDERS, texts, turnOf({ workspaceId }));
    const verification = JSON.stringify(found);
    await store.write((tx) =>
      tx.db.updateTable("rescues").set({ verification }).where("id", "=", id).execute(),
    );
  }
  return new Loop(context, {
    purpose: "verify rescue files",
    period: () => 10 * MINUTE,
    async step() {
      const all = db.selectFrom("rescues").select(["id", "workspace_id as workspaceId"]);
      await forEachIsolated(await all.where("verification", "is", null).execute(), verify);
    },
  });
}
