import type { Check, Checker } from "../../core/protection/check.ts";
import { ago } from "../../core/protection/coin-check.ts";
import { type Millis, WEEK } from "../../lib/clock.ts";
import type { Remark } from "./responder.ts";
import type { AlertView } from "./views.ts";

const BEING_OPENED = {
  headline: "A vault is being opened",
  label: "Being opened",
  page: "overview",
  isToldElsewhere: true,
};

export function unansweredCheck(failed: Checker["failed"]): Check {
  const remedy = "If it was not you, rescue the coins now. Acknowledging only stops the reminders.";
  return failed("quiet", "Someone has started to open it.", remedy, {
    ...BEING_OPENED,
    awaitsAnswer: true,
  });
}

interface Opening {
  /** The latest alert of each of the vault's registrations. */
  alerts: AlertView[];
  /** What its rescue, if it has one, is doing. */
  remark: Remark | undefined;
  /** How to be rid of a vault that is empty. */
  tidy: string;
  now: Millis;
}

/** How a vault stands that has had an alert. Undefined if nothing came of that, long ago. */
export function openingCheck(
  { warning, failed }: Checker,
  { alerts, remark, tidy, now }: Opening,
): Check | undefined {
  const told = { isToldElsewhere: true, page: "alerts" };
  const isOpen = alerts.some(({ open }) => open);
  if (remark?.state === "lost") {
    const words = { headline: "Coins were taken", label: "Lost", isLoss: true };
    return failed("quiet", remark.summary, tidy, { ...told, ...words });
  }
  if (remark?.state === "rescued") {
    const reason =
      "The coins are at your cold address. Whoever opened the vault still has its keys.";
    const words = { headline: "A vault was opened, and its coins rescued", label: "Rescued" };
    return warning("quiet", reason, `Its rescue is used. ${tidy}`, { ...told, ...words });
  }
  if (isOpen) return unansweredCheck(failed);
  if (remark?.state === "waiting" && remark.blocksUntilRescue === null) {
    const reason =
      "Its alert was acknowledged, and its rescue is manual. None will go unless you send it.";
    return failed("quiet", reason, "If it was not you, press Rescue now.", BEING_OPENED);
  }
  if (remark?.state === "waiting" || remark?.state === "racing") {
    const reason = `Its alert was acknowledged, which does not stop its rescue. ${remark.summary}`;
    const remedy =
      remark.state === "waiting"
        ? "If it was you, stand the rescue down."
        : "Wait for the rescue to confirm.";
    return failed("quiet", reason, remedy, BEING_OPENED);
  }
  if (remark?.state === "stood-down") {
    const words = {
      headline: "A vault is being opened, and its rescue is stood down",
      label: "Stood down",
    };
    return warning("quiet", remark.summary, "If that is wrong, press Rescue now.", {
      ...BEING_OPENED,
      ...words,
    });
  }
  const spent = alerts.find(({ spend }) => spend !== "dropped");
  const { detectedAt } = spent ?? alerts[0] ?? { detectedAt: Number.NEGATIVE_INFINITY };
  const isRecent = now - detectedAt < WEEK;
  const lately = isRecent && { headline: "A vault was opened this week" };
  if (spent) {
    const reason = `Its coin has been spent. Belfry saw that ${ago(detectedAt, now)}, and the alert was acknowledged.`;
    const remedy =
      isRecent && !remark ? `If that was not you, rescue the coins now. Otherwise: ${tidy}` : tidy;
    return failed("there", reason, remedy, { ...told, label: "Opened", ...lately });
  }
  if (!isRecent) return undefined;
  const reason = `A spend of it was seen ${ago(detectedAt, now)}, and has gone. Whoever sent it can send it again.`;
  return warning("quiet", reason, "If that was not you, move the coins.", {
    ...told,
    label: "Opening gone",
    ...lately,
  });
}
