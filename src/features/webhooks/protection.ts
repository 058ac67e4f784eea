// Whether each channel works, by what became of its last message.
import type { Endpoint } from "../../core/delivery/endpoints.ts";
import { type Check, type Checker, checker } from "../../core/protection/check.ts";
import { ago } from "../../core/protection/coin-check.ts";
import { carries, RUN_A_DRILL, reachOfChannel } from "../../core/protection/hearing.ts";
import type { Findings, Scope } from "../../core/protection/scope.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";

/** A shorter failure is a warning, as its message is still being tried. */
const FAILED_AFTER: Millis = 10 * MINUTE;

export function channelChecker({ id, kind, description, origin, workspace_id }: Endpoint): Checker {
  const name = origin === "flag" ? "from --notify" : description && `“${oneLine(description, 40)}”`;
  const subject = `Channel ${id} (${kind}${name ? `, ${name}` : ""})`;
  return checker({ subject, about: `channel:${id}`, workspaceId: workspace_id, page: "channels" });
}

function checkOf(endpoint: Endpoint, now: Millis): Check | undefined {
  const { ok, warning, failed } = channelChecker(endpoint);
  const { state, state_reason, error, failing_since, delivered_at } = endpoint;
  const isForAlerts = carries(endpoint, "wallet.alert");
  const words = { headline: "An alert might not reach you" };
  if (state === "suspended") {
    const more = { ...words, label: "Suspended", isToldElsewhere: true };
    return (isForAlerts ? failed : warning)(
      "heard",
      `It is suspended: ${state_reason}.`,
      "Mend it, and then resume it.",
      more,
    );
  }
  switch (reachOfChannel(endpoint, now)) {
    case "proven":
      return ok("heard", `It took its last message, ${ago(delivered_at ?? now, now)}.`);
    case "failing": {
      const hasLasted = isForAlerts && now - (failing_since ?? now) >= FAILED_AFTER;
      const reason = `Its last message did not arrive: ${error}.`;
      return (hasLasted ? failed : warning)("heard", reason, "Mend it, and then send it a test.", {
        ...words,
        label: "Failing",
      });
    }
    case "unproven": {
      const reason = delivered_at
        ? `It last took a message ${ago(delivered_at, now)}.`
        : "It has never taken a message.";
      const more = { headline: "Your channels are untested", label: "Untested" };
      return isForAlerts ? warning("heard", reason, RUN_A_DRILL, more) : undefined;
    }
  }
}

export async function channelProtection({
  store,
  hearing,
  workspaceId,
  now,
}: Scope): Promise<Findings> {
  const channels = await hearing.channelsOf(workspaceId);
  const admins = await store.db
    .selectFrom("members")
    .innerJoin("accounts", "accounts.id", "account_id")
    .select("email")
    .where((eb) => eb.and({ "members.workspace_id": workspaceId, role: "admin" }))
    .execute();
  const checks = channels.flatMap((endpoint) => {
    const { contact, origin } = endpoint;
    const own = checkOf(endpoint, now) ?? [];
    // An earlier release left such channels running.
    if (origin !== "api" || !contact || admins.some(({ email }) => email === contact)) return own;
    const reason = `It was made by ${contact}, who is no longer an admin here, and it can answer alerts.`;
    const more = {
      topic: "maker",
      headline: "A former admin still gets your alerts",
      label: "A former admin's",
    };
    return [
      own,
      channelChecker(endpoint).warning(
        "heard",
        reason,
        "Delete it, or pause and resume it to make it yours.",
        more,
      ),
    ].flat();
  });
  const checked = new Set(checks.map(({ about }) => about));
  return {
    checks,
    rows: [...checked].map((key) => ({ keys: [key], networks: [], label: "Working" })),
  };
}
