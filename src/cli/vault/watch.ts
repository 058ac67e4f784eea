import type { Command } from "commander";
import type { TreeView } from "../../features/trees/index.ts";
import { type Hash, isHash } from "../../lib/bitcoin/bytes.ts";
import { MINUTE } from "../../lib/clock.ts";
import { SetupError } from "../../lib/errors.ts";
import { type Tree, writeGuardFile } from "../../lib/planner/index.ts";
import { counted, oneLine } from "../../lib/text.ts";
import { TowerClient } from "../tower-client.ts";
import { sats } from "./describe.ts";
import { amountIn, cleanName, numberIn, openVault } from "./inputs.ts";
import { table, warn } from "./terminal.ts";
import { findGuarded, readJournal, tellTower, updateJournal } from "./tower.ts";

/** The tower checks every signature before it answers. */
const TIMEOUT = 5 * MINUTE;

function txidOf(tree: Tree, given: string): Hash {
  const txid = tree.step(cleanName(given))?.txid ?? cleanName(given);
  if (isHash(txid)) return txid;
  throw new SetupError(
    `"${oneLine(given)}" is neither a txid nor a whole name, such as vault-1/release.`,
  );
}

export async function watch(command: Command): Promise<void> {
  const flags = command.opts<{ name?: string; budget?: string; mine?: string[] }>();
  const { name, mine = [] } = flags;
  const budget =
    flags.budget === undefined ? undefined : String(amountIn("--budget", flags.budget));
  const [vault, journal] = [await openVault(), readJournal()];
  const own = mine.map((one) => txidOf(vault.tree, one));
  const expected = [...(journal?.sent ?? []), ...own];
  const tower = new TowerClient(command, process.env, {
    fallback: journal?.tower,
    patience: TIMEOUT,
  });
  const query = new URLSearchParams({
    ...(name !== undefined && { name }),
    ...(budget && { budget }),
  });
  // A second run records the tower in a copy of the folder, or changes the budget.
  const known = await findGuarded(tower, vault.tree);
  const guardFile = (): Buffer => Buffer.from(writeGuardFile(vault, expected));
  let guarded = known ?? (await tower.call<TreeView>("POST", `trees?${query}`, guardFile()));
  if (known && budget) guarded = await tower.call("PATCH", `trees/${known.id}`, { budget });
  if (known && own.length > 0)
    guarded = await tower.call("POST", `trees/${known.id}/announce`, { txids: own });
  const former = journal?.tower;
  updateJournal({ tower: tower.place });

  const state = {
    armed: "is guarded",
    pushing: "is being pushed to cold",
    secured: "has nothing left to push",
  }[guarded.status];
  console.log(`Tree ${guarded.id}, “${oneLine(guarded.name)}” on ${guarded.network}, ${state}${known ? " already" : ""}.
${table([
  ["Holds", `${sats(BigInt(guarded.amount))} in ${counted(guarded.shards, "shard")}`],
  ["Pushes to", guarded.coldAddress ?? "a script without an address"],
  ["Budget", `${sats(BigInt(guarded.budget))} for each shard, from the fee wallet`],
])}
Move its coins with \`belfry vault broadcast\` and \`spend\`, which tell the tower first. Any other opening or hot spend sends all that is left to cold.`);
  warn(...guarded.warnings);
  if (former && JSON.stringify(former) !== JSON.stringify(tower.place)) {
    warn(
      `${former.url ?? `The tower on ${former.folder}`} is no longer told of your moves. Disarm it, or tell it with \`belfry vault announce --tower\`.`,
    );
  }
}

export async function announce(command: Command, names: string[]): Promise<void> {
  const hours = numberIn("--hours", command.opts().hours);
  const { tree } = await openVault();
  const txids = names.map((name) => txidOf(tree, name));
  if (!(await tellTower(command, tree, { txids, hours }))) {
    throw new SetupError(
      "No tower is known to guard this vault. Give --tower, or run `belfry vault watch`.",
    );
  }
}
