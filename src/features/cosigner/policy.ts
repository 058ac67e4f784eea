import type { z } from "zod";
import { bodyOf, whole } from "../../core/http/fields.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { DAY, MINUTE, type Millis } from "../../lib/clock.ts";
import { counted, exactly } from "../../lib/text.ts";
import { type Rule, ruleTermsSchema } from "./rules.ts";

export type StoredRule = Rule & { createdAt: Millis };

/**
 * A workspace's rules, the oldest first. They are encrypted, as a webhook's URL may hold a
 * password.
 */
export async function rulesOf(db: Db, secret: Secret, workspaceId: number): Promise<StoredRule[]> {
  const query = db.selectFrom("spending_rules").selectAll().where("workspace_id", "=", workspaceId);
  return (await query.orderBy("id").execute()).map((row) => ({
    ...secret.unsealJson("spending_rules.terms_sealed", row, ruleTermsSchema),
    id: row.id,
    createdAt: row.created_at,
  }));
}

export const MAX_DELAY: Millis = 30 * DAY;

export const settingsSchema = bodyOf({
  changeDelayMs: whole(MINUTE, MAX_DELAY).describe("How long a loosening waits, unless approved"),
  approvalLifeMs: whole(MINUTE, MAX_DELAY).describe("How long a spend awaits its approvals"),
  maxFeeSats: whole(1, 100_000_000),
  maxFeeRate: whole(1, 100_000).describe("In sat/vB"),
});
export const settingsUpdate = settingsSchema.partial();
export type Settings = z.infer<typeof settingsSchema>;

const DEFAULTS: Settings = {
  changeDelayMs: 2 * DAY,
  approvalLifeMs: DAY,
  maxFeeSats: 500_000,
  maxFeeRate: 500,
};

export async function settingsOf(
  db: Db,
  workspaceId: number,
): Promise<Settings & { frozenAt: Millis | null }> {
  const query = db.selectFrom("guard_settings").selectAll().where("workspace_id", "=", workspaceId);
  const row = await query.executeTakeFirst();
  const stored = parseColumn(settingsUpdate, row?.settings ?? "{}", "guard_settings.settings");
  return { ...DEFAULTS, ...stored, frozenAt: row?.frozen_at ?? null };
}

export async function storeSettings(
  { db }: Tx,
  workspaceId: number,
  changes: Partial<Settings> & { frozenAt?: Millis | null },
): Promise<void> {
  const { frozenAt, ...settings } = { ...(await settingsOf(db, workspaceId)), ...changes };
  const row = { settings: JSON.stringify(settings), frozen_at: frozenAt };
  await db
    .insertInto("guard_settings")
    .values({ workspace_id: workspaceId, ...row })
    .onConflict((conflict) => conflict.column("workspace_id").doUpdateSet(row))
    .execute();
}

export function loosens(before: Settings, changes: Partial<Settings>): boolean {
  const after = { ...before, ...changes };
  return (
    after.changeDelayMs < before.changeDelayMs ||
    after.approvalLifeMs > before.approvalLifeMs ||
    after.maxFeeSats > before.maxFeeSats ||
    after.maxFeeRate > before.maxFeeRate
  );
}

/** `wasTightenedSince` looks for these in old audit entries, so they must stay as they are. */
export const SETTING_OPENINGS: Record<keyof Settings, string> = {
  changeDelayMs: "Make a loosening wait",
  approvalLifeMs: "Let a spend await its approvals for",
  maxFeeSats: "Cap a fee at",
  maxFeeRate: "Cap the fee rate at",
};

const VALUE_WORDS: Record<keyof Settings, (value: number) => string> = {
  changeDelayMs: exactly,
  approvalLifeMs: exactly,
  maxFeeSats: (most) => counted(most, "sat"),
  maxFeeRate: (most) => `${most} sat/vB`,
};

export function describeSettings(changes: Partial<Settings>): string[] {
  const entries = Object.entries(changes) as [keyof Settings, number][];
  return entries.map(([name, value]) => `${SETTING_OPENINGS[name]} ${VALUE_WORDS[name](value)}.`);
}
