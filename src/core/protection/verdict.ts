// From checks to the one answer on the Overview, and to each row's badge.
import { z } from "zod";
import { byGravity, type Check, type Question, STATES } from "./check.ts";

const MOST_REASONS = 3;

type Words = Record<Question, Record<"failed" | "warning", string>>;

const HEADLINES: Words = {
  quiet: { failed: "Your coins are under attack", warning: "Something needs your attention" },
  seen: { failed: "A theft could go unseen", warning: "You are protected, with limits" },
  heard: { failed: "Nobody would be told of a theft", warning: "An alert might not reach you" },
  there: { failed: "A vault's coins are not there", warning: "A vault's coins are unchecked" },
  answered: { failed: "A rescue would not work", warning: "A rescue might not save the coins" },
  kept: { failed: "Backups are failing", warning: "The tower's data could be lost" },
};

const LABELS: Words = {
  quiet: { failed: "Under attack", warning: "Needs attention" },
  seen: { failed: "Not seen", warning: "Watching, with limits" },
  heard: { failed: "Nobody would be told", warning: "Might not be heard" },
  there: { failed: "Coin not there", warning: "Coin unchecked" },
  answered: { failed: "Would not be rescued", warning: "Rescue in doubt" },
  kept: { failed: "Backups failing", warning: "Not backed up" },
};

export const verdictView = z.object({
  state: z
    .enum([...STATES, "empty"])
    .describe("`ok` only if every check is. `empty` if nothing is watched"),
  headline: z.string(),
  reasons: z.array(z.string()),
  remedy: z.string().nullable(),
  page: z.string().nullable(),
});

export const badgeView = z.object({ state: z.enum(STATES), label: z.string() });

export type Verdict = z.infer<typeof verdictView>;
export type Badge = z.infer<typeof badgeView>;

function headlineOf({ state, question, headline }: Check): string | undefined {
  return state === "ok" ? undefined : (headline ?? HEADLINES[question][state]);
}

/** `checks` are sorted by gravity. `guards` names what is watched, such as "2 vaults". */
export function verdictOf(checks: Check[], guards: string[]): Verdict {
  const [worst] = checks;
  const headline = worst && headlineOf(worst);
  const isEmpty = guards.length === 0;
  if (worst && headline && !(isEmpty && worst.state === "warning" && worst.question !== "quiet")) {
    const reasons = checks
      .filter((check) => headlineOf(check) === headline)
      .map(({ subject, reason }) => `${subject}: ${reason}`);
    const more =
      reasons.length > MOST_REASONS ? [`And ${reasons.length - MOST_REASONS} more.`] : [];
    const { state, remedy, page } = worst;
    return { state, headline, reasons: [...reasons.slice(0, MOST_REASONS), ...more], remedy, page };
  }
  if (isEmpty) {
    const remedy = "Connect the Rewind app, or add a vault or a wallet.";
    const reasons = ["The tower is working."];
    return {
      state: "empty",
      headline: "Nothing is being watched yet",
      reasons,
      remedy,
      page: "vaults",
    };
  }
  const reasons = [
    `Belfry guards ${new Intl.ListFormat("en").format(guards)}, and all ${checks.length} checks have passed.`,
  ];
  if (!checks.some(({ question }) => question === "answered"))
    reasons.push("No rescue is armed, so you would have to act yourself.");
  return { state: "ok", headline: "You are protected", reasons, remedy: null, page: null };
}

export function badgeOf(checks: Check[], labelIfWell: string): Badge {
  const [worst] = checks.toSorted(byGravity);
  if (!worst || worst.state === "ok") return { state: "ok", label: labelIfWell };
  return { state: worst.state, label: worst.label ?? LABELS[worst.question][worst.state] };
}
