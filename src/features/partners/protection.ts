// Whether each partner would do what our owner counts on it for.
import { randomBytes } from "node:crypto";
import { type Check, checker } from "../../core/protection/check.ts";
import { ago } from "../../core/protection/coin-check.ts";
import type { Fact, Findings, Party, Scope } from "../../core/protection/scope.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { digestOf } from "../../lib/sealed-copy.ts";
import { counted, oneLine } from "../../lib/text.ts";
import { assess } from "../health/index.ts";
import { type Rescue, rescueById } from "../rescue/index.ts";
import { ask } from "./client.ts";
import type { Status } from "./messages.ts";
import { nameOf, type Partner, type PartnerParts, partnersIn, statusOf } from "./partner.ts";
import { type Shared, sealedOf, sharedCopies } from "./sharing.ts";
import { blindnessOf } from "./status.ts";
import { greet, updatePlacement } from "./syncer.ts";
import { type CopyView, copiesWith } from "./views.ts";
import { faultOf } from "./watchdog.ts";

/** A greeting is expected twice a minute. An older one proves nothing. */
const FRESH: Millis = 1.5 * MINUTE;

const WORDS = { headline: "A partner tower would not step in", label: "Partner not ready" };

function checkerOf(partner: Partner, workspaceId: number) {
  return checker({
    subject: `Partner ${nameOf(partner)}`,
    about: `partner:${partner.id}`,
    workspaceId,
    page: "partners",
  });
}

async function towerChecks(
  parts: PartnerParts,
  partner: Partner,
  known: Shared[],
  { workspaceId, now }: Scope,
): Promise<Check[]> {
  const { ok, warning, failed } = checkerOf(partner, workspaceId);
  const [status, fault, heardAt] = [
    statusOf(partner),
    faultOf(partner, now),
    partner.heard_at ?? 0,
  ];
  const cause = partner.error ? ` The last request failed: ${partner.error}.` : "";
  const askOwner = "Tell its owner, or find another partner.";
  if (fault === "silent")
    return [
      failed("answered", `It was last heard from ${ago(heardAt, now)}.${cause}`, askOwner, WORDS),
    ];
  if (!status || now - heardAt > FRESH)
    return [
      warning("answered", `It has not said how it is lately.${cause}`, "Wait a moment.", {
        ...WORDS,
        isUnknown: true,
      }),
    ];
  const blindness = blindnessOf(status, await assess(parts));
  const { working, faults } = status.channels;
  const strays = status.copies.filter(({ id }) => !known.some(({ copy_id }) => copy_id === id));
  const checks = [
    blindness
      ? (fault ? failed : warning)(
          "answered",
          `It cannot see the chain. ${blindness}`,
          askOwner,
          WORDS,
        )
      : ok("answered", `It sees the chain, as it said ${ago(heardAt, now)}.`),
    working > 0
      ? ok("heard", `It can ring you on ${counted(working, "channel")}.`)
      : warning(
          "heard",
          `It has no way to ring you${faults[0] ? `: ${faults[0]}` : ""}.`,
          "Give it an ntfy, Telegram or webhook channel at a public address.",
          { headline: "A partner tower cannot ring you" },
        ),
  ];
  if (strays.length === 0 || partner.error) return checks;
  const reason = `It holds ${counted(strays.length, "rescue")} that this tower does not know, as after a restore. A stand-down here does not reach those.`;
  return [
    ...checks,
    warning("answered", reason, "End the partnership, and pair again.", {
      topic: "strays",
      headline: "A partner may sweep your own withdrawal",
    }),
  ];
}

/** `owed` is what our other rescues may take from the same allowance first. */
function shortfallOf(
  status: Status | undefined,
  { network, budget }: Rescue,
  owed: number,
): string | undefined {
  const there = status?.networks.find((one) => one.network === network);
  if (!status || !there) return status && `It does not follow ${network}.`;
  const [needed, left] = [
    `this rescue's budget of ${counted(budget, "sat")}`,
    Math.max(there.allowance - owed, 0),
  ];
  if (there.handicap) return there.handicap;
  if (left < budget)
    return `Its owner allows you ${counted(left, "sat")} for fees, which is less than ${needed}.`;
  return there.funded - owed < budget && budget > 0
    ? `Its fee wallet does not hold ${needed}.`
    : undefined;
}

function copyCheck(
  partner: Partner,
  copy: CopyView,
  rescue: Rescue | undefined,
  shortfall: string | undefined,
  workspaceId: number,
): Check {
  const { ok, warning, failed } = checker({
    subject: `The copy of “${oneLine(copy.name)}” at ${nameOf(partner)}`,
    about: rescue ? `vault:${rescue.vault_id}` : `partner:${partner.id}`,
    workspaceId,
    page: "partners",
  });
  const topic = `partner ${partner.id} ${copy.rescueId ?? copy.name}`;
  const more = { ...WORDS, topic };
  if (copy.fault)
    return failed("answered", copy.summary, "Rescue the coins from this tower.", more);
  if (copy.state === "late")
    return warning("answered", copy.summary, "The coins are going to your cold address.", {
      ...more,
      headline: "A partner has sent the rescue",
    });
  if (copy.state !== "confirmed") {
    const headline =
      copy.state === "sending" ? WORDS.headline : "A partner has not confirmed a change";
    return warning(
      "answered",
      copy.summary,
      "Belfry keeps trying. If it lasts, tell the partner's owner.",
      { ...more, headline },
    );
  }
  if (shortfall)
    return failed(
      "answered",
      shortfall,
      "Ask its owner. They set an allowance with: belfry partner allow",
      more,
    );
  if (copy.standDownUntil)
    return warning("answered", copy.summary, "If that was not you, take it back now.", more);
  return ok("answered", copy.summary, { topic });
}

export async function partnerProtection(scope: Scope, parts: PartnerParts): Promise<Findings> {
  const {
    store: { db },
    workspaceId,
    visibility,
  } = scope;
  if (visibility !== "all") return { checks: [] };
  const [partners, among] = [
    await partnersIn(db, "active", "ending").execute(),
    await sharedCopies(db).execute(),
  ];
  const rescues = new Map<number | null, Rescue>();
  for (const { rescue_id } of among) {
    const rescue = rescue_id === null ? undefined : await rescueById(db, rescue_id);
    if (rescue) rescues.set(rescue.id, rescue);
  }
  const [checks, facts]: [Check[], Fact[]] = [[], []];
  for (const partner of partners) {
    if (partner.state === "active")
      checks.push(...(await towerChecks(parts, partner, among, scope)));
    const isOut = partner.state === "active" && faultOf(partner, scope.now);
    const owed = new Map<string, number>();
    for (const copy of await copiesWith(parts, partner, { among, withLinks: false })) {
      const [rescue, before] = [rescues.get(copy.rescueId), owed.get(copy.network) ?? 0];
      const isSealed = (copy.rescueState ?? "sealed") === "sealed";
      const shortfall =
        rescue && isSealed ? shortfallOf(statusOf(partner), rescue, before) : undefined;
      const check = copyCheck(partner, copy, rescue, shortfall, workspaceId);
      const doubt = {
        state: "warning",
        reason: `It holds the rescue, but has gone ${isOut}.`,
        remedy: "Tell its owner.",
        ...WORDS,
      } as const;
      checks.push(isOut && check.state === "ok" ? { ...check, ...doubt } : check);
      if (!rescue) continue;
      if (isSealed) owed.set(copy.network, before + rescue.budget);
      facts.push({
        about: `vault:${rescue.vault_id}`,
        label: "Partner",
        value: `${partner.name}: ${copy.summary}`,
        page: "partners",
      });
    }
  }
  for (const rescue of partners.some(({ state }) => state === "active") ? [] : rescues.values()) {
    const { warning } = checker({
      subject: `Rescue “${oneLine(rescue.name)}”`,
      about: `vault:${rescue.vault_id}`,
      workspaceId,
      page: "partners",
    });
    checks.push(
      warning(
        "answered",
        "It is meant to be shared, but this tower has no partner left.",
        "Pair with another, or stop sharing it.",
        { ...WORDS, topic: "partners" },
      ),
    );
  }
  return { checks, facts };
}

/** Has a partner say afresh how it is, ring our owner, and prove that it has each copy. */
async function rehearseWith(
  parts: PartnerParts,
  partner: Partner,
  workspaceId: number,
): Promise<Check[]> {
  const { store } = parts;
  const { ok, failed } = checkerOf(partner, workspaceId);
  const among = await sharedCopies(store.db).execute();
  const copies = (await copiesWith(parts, partner, { among, withLinks: false })).filter(
    ({ rescueId }) => rescueId !== null,
  );
  const checks: Check[] = [];
  try {
    await greet(parts, partner);
    await ask(parts, partner, "drill", {});
  } catch (error) {
    // One that only calls us can still watch this tower, and the standing checks judge that.
    if (copies.length === 0 && !faultOf(partner, parts.clock.now())) return [];
    return [
      failed(
        "answered",
        `It cannot be asked: ${reasonOf(error)}.`,
        "Tell its owner, and run the drill again.",
        WORDS,
      ),
    ];
  }
  for (const { rescueId, name } of copies) {
    const shared = among.find(({ rescue_id }) => rescue_id === rescueId) as Shared;
    const challenge = randomBytes(16).toString("hex");
    const expected = digestOf(await sealedOf(store.db, shared), challenge);
    const fault = await ask(parts, partner, "prove", { id: shared.copy_id, challenge }).then(
      ({ proof, isWatched }) =>
        proof !== expected
          ? "its copy is damaged"
          : !isWatched && "it does not watch all of its hints",
      reasonOf,
    );
    const which = `“${oneLine(name)}”`;
    if (!fault) {
      checks.push(
        ok("answered", `It has proved that it holds ${which}, and watches for its triggers.`),
      );
      continue;
    }
    checks.push(
      failed(
        "answered",
        `It cannot prove that it holds ${which}: ${fault}.`,
        "Belfry sends it again. Run another drill in a minute.",
        WORDS,
      ),
    );
    await store.write(async (tx) => {
      await updatePlacement(tx, shared, partner, { confirmed: null });
      tx.announce("partners");
    });
  }
  return checks;
}

export async function rehearsePartners(
  parts: PartnerParts,
  { workspaceId, visibility }: Party,
): Promise<Check[]> {
  if (visibility !== "all") return [];
  const partners = await partnersIn(parts.store.db, "active").execute();
  return (
    await Promise.all(partners.map((partner) => rehearseWith(parts, partner, workspaceId)))
  ).flat();
}
