import { readFile } from "node:fs/promises";
import type { Me } from "../core/accounts/index.ts";
import type { RescueView } from "../features/rescue/index.ts";
import { reasonOf, SetupError } from "../lib/errors.ts";
import { counted, oneLine } from "../lib/text.ts";
import { reportPartners, requirePartner } from "./partner.ts";
import type { TowerClient } from "./tower-client.ts";
import { confirm, isAttended } from "./vault/terminal.ts";

export type RescueOptions = Partial<
  Record<"policy" | "name" | "lockBlocks" | "waitBlocks" | "budget", string>
> & { partners?: boolean };

function formatRange({ min, max }: { min: string | number; max: string | number }): string {
  return [...new Set([min, max])].map((end) => Number(end).toLocaleString("en")).join(" to ");
}

function describe(rescue: RescueView): string {
  const { id, name, network, status, policy, lockBlocks, waitBlocks, opening } = rescue;
  const when =
    policy === "deadline"
      ? `, ${waitBlocks > 0 ? `after ${counted(waitBlocks, "block")}` : "at once"}`
      : "";
  const faults = rescue.checks.filter(({ state }) => state !== "ok");
  const others = rescue.warnings.filter(
    (one) => !faults.some(({ reason }) => reason.includes(one)),
  );
  const verdict = faults.some(({ state }) => state === "failed") ? ", but IT WOULD NOT WORK" : "";
  const facts = [
    ...rescue.destinations.map(({ address, script }) => [
      "Pays",
      address ?? `the script ${script}`,
    ]),
    ["Amount", `${formatRange(rescue.amount)} sats`],
    ["Fee", `${formatRange(rescue.fee)} sats (${formatRange(rescue.feeRate)} sat/vB)`],
    rescue.feeCeiling !== null && ["Ceiling", `${rescue.feeCeiling.toLocaleString("en")} sat/vB`],
    rescue.anchored && ["Budget", `${counted(BigInt(rescue.budget), "sat")} from the fee wallet`],
    [
      "File",
      `${counted(rescue.rescueCount, "rescue")} for ${counted(rescue.triggerCount, "trigger")}`,
    ],
    ["Delay", counted(lockBlocks, "block")],
    ["Policy", policy + when],
    opening && ["Now", opening.summary],
    ...faults.flatMap(({ state, reason, remedy }) => [
      [state === "failed" ? "FAILED" : "Warning", reason],
      ["", remedy],
    ]),
    ...[...others, opening?.danger].map((warning) => warning && ["Warning", warning]),
  ];
  const lines = facts.flatMap((fact) => (fact ? `  ${fact[0]?.padEnd(8)} ${fact[1]}` : []));
  return [`Rescue ${id}, “${oneLine(name)}” on ${network}: ${status}${verdict}`, ...lines].join(
    "\n",
  );
}

export async function addRescue(
  tower: TowerClient,
  path: string,
  options: RescueOptions,
): Promise<void> {
  const file = await readFile(path).catch((error: unknown) => {
    throw new SetupError(`Cannot read ${path} (${reasonOf(error)}).`);
  });
  if (options.partners) await requirePartner(tower);
  const { policy, name, lockBlocks, waitBlocks, budget } = options;
  const given = Object.entries({ policy, name, lockBlocks, waitBlocks, budget });
  const query = new URLSearchParams(
    given.filter((pair): pair is [string, string] => pair[1] !== undefined),
  );
  const rescue = await tower.call<RescueView>("POST", `rescues?${query}`, file);
  const notes = ["Check that it pays your own cold address.", rescue.withdrawalNotice];
  console.log([describe(rescue), ...notes.filter(Boolean)].join("\n\n"));
  if (options.partners) await share(tower, String(rescue.id), {});
}

export async function share(
  tower: TowerClient,
  nameOrId: string,
  { stop }: { stop?: boolean },
): Promise<void> {
  const { id } = await findRescue(tower, nameOrId);
  await tower.call(stop ? "DELETE" : "PUT", `rescues/${id}/partners`);
  if (stop)
    console.log("Partners are being told to drop it. To see which have: belfry partner list");
  else await reportPartners(tower, id, { withLinks: true });
}

async function allRescues(tower: TowerClient): Promise<RescueView[]> {
  const rescues: RescueView[] = [];
  for (let cursor: number | null = Number.MAX_SAFE_INTEGER; cursor !== null; ) {
    const page: { rescues: RescueView[]; nextCursor: number | null } = await tower.call(
      "GET",
      `rescues?cursor=${cursor}`,
    );
    rescues.push(...page.rescues);
    cursor = page.nextCursor;
  }
  return rescues;
}

export async function listRescues(tower: TowerClient): Promise<void> {
  const rescues = await allRescues(tower);
  console.log(
    rescues.map(describe).join("\n\n") ||
      "No rescue is armed. Add one with: belfry rescue add <file>",
  );
}

/** One of the caller's own workspace. A stranger's rescue of the same name must not get in the way. */
async function findRescue(tower: TowerClient, nameOrId: string): Promise<RescueView> {
  const { workspaceId } = await tower.call<Me>("GET", "me");
  const own = (await allRescues(tower)).filter((rescue) => rescue.workspaceId === workspaceId);
  const [found, ...others] = own.filter(
    ({ id, name }) =>
      String(id) === nameOrId || name.toLowerCase() === nameOrId.trim().toLowerCase(),
  );
  if (!found)
    throw new SetupError(`You have no rescue “${oneLine(nameOrId)}”. See belfry rescue list.`);
  const byId = [found, ...others].find(({ id }) => String(id) === nameOrId);
  if (byId || others.length === 0) return byId ?? found;
  const ids = [found, ...others].map(({ id }) => id).join(", ");
  throw new SetupError(`Several rescues have that name. Give one of their ids: ${ids}.`);
}

/** At a terminal, asks before what cannot be called back. */
async function review(what: string, yes: boolean | undefined): Promise<void> {
  if (!isAttended(yes)) return;
  console.log(what);
  await confirm(false);
}

export async function standDown(
  tower: TowerClient,
  nameOrId: string,
  { hours }: { hours?: string },
): Promise<void> {
  const { id } = await findRescue(tower, nameOrId);
  console.log(describe(await tower.call("POST", `rescues/${id}/stand-down`, { hours })));
  console.log(`\nTo take that back: belfry rescue resume ${id}`);
  // A script that opens the vault next must not take this for done.
  if (!(await reportPartners(tower, id))) process.exitCode = 1;
}

export async function resume(
  tower: TowerClient,
  nameOrId: string,
  { yes }: { yes?: boolean },
): Promise<void> {
  const { id, status, standDownUntil, policy } = await findRescue(tower, nameOrId);
  if (status !== "stood-down" && standDownUntil === null) console.log("It was not stood down.\n");
  if (status === "stood-down" && policy !== "manual")
    await review("The vault is being opened. If the rescue's time has come, it goes at once.", yes);
  console.log(describe(await tower.call("DELETE", `rescues/${id}/stand-down`)));
  await reportPartners(tower, id);
}

export async function send(
  tower: TowerClient,
  nameOrId: string,
  { yes }: { yes?: boolean },
): Promise<void> {
  const { id, name, opening } = await findRescue(tower, nameOrId);
  if (opening)
    await review(`This sends “${oneLine(name)}” to cold now, and cannot be called back.`, yes);
  const order = { confirm: true, alertId: opening?.alertId };
  console.log(describe(await tower.call("POST", `rescues/${id}/broadcast`, order)));
}

export async function setBudget(
  tower: TowerClient,
  nameOrId: string,
  budget: string,
): Promise<void> {
  const { id, anchored } = await findRescue(tower, nameOrId);
  if (!anchored) throw new SetupError("This rescue has no anchor, so no budget can pay for it.");
  console.log(describe(await tower.call("PATCH", `rescues/${id}`, { budget })));
  await reportPartners(tower, id);
}
