import { readFile } from "node:fs/promises";
import type { RescueView } from "../features/rescue/index.ts";
import { reasonOf, SetupError } from "../lib/errors.ts";
import { counted, oneLine } from "../lib/text.ts";
import type { TowerClient } from "./tower-client.ts";

export type RescueOptions = Partial<
  Record<"policy" | "name" | "lockBlocks" | "waitBlocks" | "budget", string>
>;

function formatRange({ min, max }: { min: string | number; max: string | number }): string {
  return [...new Set([min, max])].map((end) => Number(end).toLocaleString("en")).join(" to ");
}

function describe(rescue: RescueView): string {
  const { id, name, network, status, policy, lockBlocks, waitBlocks, opening } = rescue;
  const when =
    policy === "deadline"
      ? `, ${waitBlocks > 0 ? `after ${counted(waitBlocks, "block")}` : "at once"}`
      : "";
  const facts = [
    ...rescue.destinations.map(({ address, script }) => [
      "Pays",
      address ?? `the script ${script}`,
    ]),
    ["Amount", `${formatRange(rescue.amount)} sats`],
    ["Fee", `${formatRange(rescue.fee)} sats (${formatRange(rescue.feeRate)} sat/vB)`],
    rescue.anchored && ["Budget", `${counted(BigInt(rescue.budget), "sat")} from the fee wallet`],
    [
      "File",
      `${counted(rescue.rescueCount, "rescue")} for ${counted(rescue.triggerCount, "trigger")}`,
    ],
    ["Delay", counted(lockBlocks, "block")],
    ["Policy", policy + when],
    opening && ["Now", opening.summary],
    ...[...rescue.warnings, opening?.danger].map((warning) => warning && ["Warning", warning]),
  ];
  const lines = facts.flatMap((fact) => (fact ? `  ${fact[0]?.padEnd(8)} ${fact[1]}` : []));
  return [`Rescue ${id}, “${oneLine(name)}” on ${network}: ${status}`, ...lines].join("\n");
}

export async function addRescue(
  tower: TowerClient,
  path: string,
  options: RescueOptions,
): Promise<void> {
  const file = await readFile(path).catch((error: unknown) => {
    throw new SetupError(`Cannot read ${path} (${reasonOf(error)}).`);
  });
  const { policy, name, lockBlocks, waitBlocks, budget } = options;
  const given = Object.entries({ policy, name, lockBlocks, waitBlocks, budget });
  const query = new URLSearchParams(
    given.filter((pair): pair is [string, string] => pair[1] !== undefined),
  );
  console.log(describe(await tower.call("POST", `rescues?${query}`, file)));
  console.log("\nCheck that it pays your own cold address.");
}

export async function listRescues(tower: TowerClient): Promise<void> {
  const rescues: RescueView[] = [];
  for (let cursor: number | null = Number.MAX_SAFE_INTEGER; cursor !== null; ) {
    const page: { rescues: RescueView[]; nextCursor: number | null } = await tower.call(
      "GET",
      `rescues?cursor=${cursor}`,
    );
    rescues.push(...page.rescues);
    cursor = page.nextCursor;
  }
  console.log(
    rescues.map(describe).join("\n\n") ||
      "No rescue is armed. Add one with: belfry rescue add <file>",
  );
}
