import type { CheckView } from "../core/protection/check.ts";
import type { DrillView } from "../features/protection/index.ts";
import { MINUTE, type Millis, SECOND, sleep, steadyNow, systemClock } from "../lib/clock.ts";
import { SetupError } from "../lib/errors.ts";
import { counted } from "../lib/text.ts";
import { describeCheck } from "./checks.ts";
import type { TowerClient } from "./tower-client.ts";

const USUAL_WAIT: Millis = 10 * MINUTE;

export interface DrillOptions {
  phones?: boolean;
  /** Minutes, or true for the usual time. */
  wait?: string | true;
  json?: boolean;
}

function patienceOf(wait: DrillOptions["wait"]): Millis | undefined {
  if (typeof wait !== "string") return wait && USUAL_WAIT;
  if (Number(wait) > 0 && Number(wait) <= 1440) return Number(wait) * MINUTE;
  throw new SetupError("--wait: it must be a number of minutes, up to 1440.");
}

async function follow(
  tower: TowerClient,
  first: DrillView,
  isDone: (drill: DrillView) => boolean,
): Promise<DrillView> {
  let drill = first;
  while (!isDone(drill)) {
    await sleep(systemClock, drill.status === "running" ? SECOND / 4 : SECOND);
    drill = await tower.call<DrillView>("GET", `drills/${drill.id}`);
  }
  return drill;
}

function answerCheck({ answeredAt, answeredBy, startedAt }: DrillView): CheckView {
  const thing = {
    subject: "A person",
    about: "drill",
    question: "heard",
    page: "channels",
  } as const;
  if (answeredAt !== null)
    return {
      ...thing,
      state: "ok",
      reason: `Someone answered the link sent to ${answeredBy}.`,
      remedy: null,
      took: answeredAt - startedAt,
    };
  const remedy =
    "Check that the message wakes you, and that its link opens. --public-url sets the link's address.";
  return { ...thing, state: "failed", reason: "Nobody answered the drill's link.", remedy };
}

/** Returns whether no check failed. */
export async function drill(
  tower: TowerClient,
  { phones = false, wait, json }: DrillOptions,
): Promise<boolean> {
  const say = (line: string): unknown => (json ? undefined : console.log(line));
  const patience = patienceOf(wait);
  const started = await tower.call<DrillView>("POST", "drills", { phones });
  say("This is a drill. It raises no alert and broadcasts nothing.\n");
  const { checks, ...done } = await follow(tower, started, ({ status }) => status !== "running");
  for (const check of checks) say(describeCheck(check));
  if (patience) {
    const wasSent = checks.some(
      ({ about, took }) => about.startsWith("channel:") && took !== undefined,
    );
    if (wasSent) say("\nWaiting for someone to answer the link in the message.");
    const end = steadyNow(systemClock) + (wasSent ? patience : 0);
    const isOver = ({ answeredAt }: DrillView): boolean =>
      answeredAt !== null || steadyNow(systemClock) >= end;
    const answer = answerCheck(await follow(tower, { ...done, checks }, isOver));
    checks.push(answer);
    say(describeCheck(answer));
  }
  const count = (state: CheckView["state"]): number =>
    checks.filter((one) => one.state === state).length;
  const warnings = count("warning") > 0 ? `, with ${counted(count("warning"), "warning")}` : "";
  say(
    count("failed") > 0
      ? `\nThe drill FAILED ${counted(count("failed"), "check")}.`
      : `\nThe drill passed${warnings}.`,
  );
  if (json) console.log(JSON.stringify({ checks }, null, 2));
  return count("failed") === 0;
}
