import type { Millis } from "../../lib/clock.ts";
import { counted, roughly } from "../../lib/text.ts";
import type { Check, Checker } from "./check.ts";
import type { CoinAnswer, Known } from "./evidence.ts";

export function ago(at: Millis, now: Millis): string {
  const time = roughly(Math.max(now - at, 0));
  return time.startsWith("0 ") ? "just now" : `${time} ago`;
}

export const isUnspent = ({ answer }: Known<CoinAnswer>): boolean =>
  answer?.state === "confirmed" || answer?.state === "unconfirmed";

/** Whether a coin exists and is unspent. `remedy` says what to do if it never existed, or is gone. */
export function coinCheck(
  { ok, warning, failed }: Checker,
  coin: string,
  known: Known<CoinAnswer>,
  { now, remedy }: { now: Millis; remedy: Record<"missing" | "spent", string> },
): Check {
  const [name, topic] = [`${coin.slice(0, 8)}…${coin.slice(56)}`, coin];
  if (!known.answer) {
    const reason = `Its coin ${name} has not been checked lately: ${known.why}.`;
    return warning("there", reason, "Wait a moment, or look at the network's sources.", {
      topic,
      isUnknown: true,
    });
  }
  const { state, sats = "0" } = known.answer;
  const holds = `Its coin ${name} holds ${counted(BigInt(sats), "sat")}`;
  switch (state) {
    case "confirmed":
      return ok("there", `${holds}, and was unspent ${ago(known.at, now)}.`, { topic });
    case "unconfirmed":
      return warning(
        "there",
        `${holds}, but is not confirmed, and may yet be replaced.`,
        "Wait for a block.",
        {
          topic,
          headline: "A vault's coin has yet to confirm",
          label: "Unconfirmed",
        },
      );
    case "spent":
      return failed("there", `Its coin ${name} has been spent.`, remedy.spent, { topic });
    case "missing":
      return failed(
        "there",
        `Its coin ${name} does not exist: no source knows it.`,
        remedy.missing,
        { topic },
      );
    case "absent":
      return failed(
        "there",
        `Its coin ${name} does not exist, or has been spent.`,
        remedy.missing,
        { topic },
      );
    case "unknowable":
      return warning(
        "there",
        `Peers cannot be asked whether its coin ${name} exists.`,
        "Add a source of another kind.",
        { topic },
      );
  }
}
