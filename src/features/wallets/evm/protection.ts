// Whether ETH or tokens could leave an EVM wallet unseen.
import { type Check, checker } from "../../../core/protection/check.ts";
import { type Findings, MOST_CHECKED, type Scope } from "../../../core/protection/scope.ts";
import { DAY } from "../../../lib/clock.ts";
import type { WalletParts } from "../parts.ts";
import { EVERY_EVM_CHAIN, watchedWallets } from "../wallet.ts";
import { type Detection, detectionOn, type Lump, latestLump } from "./method.ts";

const aboutOf = (isCold: boolean): string => `${isCold ? "cold" : "hot"} EVM wallets`;

function checkOf(
  { network, method, note, problem }: Detection,
  isCold: boolean,
  workspaceId: number,
): Check {
  const subject = `Your ${isCold ? "cold wallets" : "wallets that are not cold"} on ${network}`;
  const { ok, warning } = checker({
    subject,
    about: aboutOf(isCold),
    workspaceId,
    page: "wallets",
  });
  const words = { topic: network, headline: "A spend might go unseen" };
  if (problem) {
    const reason = `Their balances cannot be compared (${problem}), so a fall that no transaction shows would not ring yet.`;
    const remedy = "Wait for the chain to be caught up with, or add a source that gives balances.";
    return warning("seen", reason, remedy, { ...words, label: "Balance unchecked" });
  }
  if (method === "unknown")
    return warning("seen", note, "Wait for that.", {
      ...words,
      label: "Not read yet",
      isUnknown: true,
      isUnderWay: true,
    });
  if (method !== "light") return ok("seen", note, { topic: network });
  const remedy = `${isCold ? "Add each token that they hold" : "Mark them as cold"}, or run the tower without mode=light.`;
  return warning("seen", note, remedy, {
    ...words,
    label: isCold ? "Balances only" : "Not watched",
  });
}

function lumpCheck(network: string, { from, to }: Lump, workspaceId: number): Check {
  const subject = `Your cold wallets on ${network}`;
  return checker({ subject, about: aboutOf(true), workspaceId, page: "wallets" }).warning(
    "seen",
    `Blocks ${from} to ${to} were compared only as a whole. If a contract paid a contract wallet in that time, a theft of as much did not ring.`,
    "Look at those blocks in an explorer, and use a source that gives traces. This warning lasts a day.",
    {
      topic: `${network} lump`,
      headline: "A spend might have gone unseen",
      label: "Partly checked",
    },
  );
}

/** Adds a check for each EVM chain to the findings of all wallets, and has the wallets' badges depend on it. */
export async function withEvmChecks(
  findings: Findings,
  { store: { db }, workspaceId, now }: Scope,
  { evmClients }: WalletParts,
): Promise<Findings> {
  const wallets = await watchedWallets(db)
    .select(["handle", "cold"])
    .where((eb) => eb.and({ network: EVERY_EVM_CHAIN, workspace_id: workspaceId }))
    .orderBy("id")
    .limit(MOST_CHECKED)
    .execute();
  if (wallets.length === 0) return findings;
  const coldness = new Map(wallets.map(({ handle, cold }) => [`wallet:${handle}`, cold === 1]));
  const detectionOf = await detectionOn(db, evmClients);
  const checks = [...new Set(coldness.values())].flatMap((isCold) =>
    detectionOf(isCold).map((detection) => checkOf(detection, isCold, workspaceId)),
  );
  for (const { name } of [...coldness.values()].includes(true) ? evmClients : []) {
    const lump = await latestLump(db, name);
    if (lump && now - lump.at < DAY) checks.push(lumpCheck(name, lump, workspaceId));
  }
  const rows = (findings.rows ?? []).map((row) => {
    const isCold = coldness.get(row.keys[0] ?? "");
    if (isCold === undefined) return row;
    return { ...row, dependsOn: [...(row.dependsOn ?? []), aboutOf(isCold)] };
  });
  return { ...findings, checks: [...findings.checks, ...checks], rows };
}
