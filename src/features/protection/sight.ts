// Whether a spend would be seen: by the tower's health, and that of each chain.
import { type Check, checker } from "../../core/protection/check.ts";
import type { Party } from "../../core/protection/scope.ts";
import { type Health, isDeliveryProblem } from "../health/index.ts";

const NOT_PROTECTED = { headline: "You are not fully protected", isToldElsewhere: true };

export function towerChecks({ problems, networks }: Health, { visibility }: Party): Check[] {
  const { ok, failed } = checker({
    subject: "The tower",
    about: "tower",
    workspaceId: null,
    page: "networks",
  });
  const ofChains = new Set(networks.flatMap((network) => network.problems));
  // A stuck alert is the owner's, or a phone's. An account's own show in the checks of its channels.
  const own = problems.filter(
    (problem) => !ofChains.has(problem) && (visibility === "all" || !isDeliveryProblem(problem)),
  );
  if (own.length === 0) return [ok("seen", "Its database and its background work are sound.")];
  return own.map((problem) =>
    isDeliveryProblem(problem)
      ? failed("heard", problem, "See which channel or phone fails, under Deliveries.", {
          ...NOT_PROTECTED,
          about: "deliveries",
          page: "deliveries",
        })
      : failed("seen", problem, "The tower's log says more.", { ...NOT_PROTECTED, topic: problem }),
  );
}

export function networkChecks({ networks }: Health, network: string): Check[] {
  const thing = { subject: `The ${network} network`, about: `network:${network}` };
  const { ok, warning, failed } = checker({ ...thing, workspaceId: null, page: "networks" });
  const status = networks.find((one) => one.network === network);
  if (!status) {
    const words = { headline: NOT_PROTECTED.headline, label: "Its network is off" };
    return [
      failed(
        "seen",
        "It is off, so nothing on it is watched.",
        "Start the tower with a --source for it.",
        words,
      ),
    ];
  }
  const { problems, idle, scannedHeight, sources, limits = [] } = status;
  const remedy =
    "Run belfry doctor with the tower's flags. It tries each source, and says what to fix.";
  if (problems.length > 0) return [failed("seen", problems.join(" "), remedy, NOT_PROTECTED)];
  if (idle || scannedHeight === null)
    return [
      warning("seen", "Belfry has yet to read its first block.", "Wait a moment.", {
        headline: "Belfry is starting",
      }),
    ];
  const working = sources.filter(({ state }) => state === "ok").map(({ name }) => name);
  return [
    ok(
      "seen",
      `It is scanned to block ${scannedHeight}${working.length > 0 ? `, from ${working.join(" and ")}` : ""}.`,
    ),
    ...limits.map(({ text }) =>
      warning("seen", text, "Add a source of another kind.", { topic: text }),
    ),
  ];
}
