import type { Command } from "commander";
import type { TreeView } from "../../features/trees/index.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { SetupError } from "../../lib/errors.ts";
import { FILES, type Tree } from "../../lib/planner/index.ts";
import { Settings } from "../settings.ts";
import { TowerClient } from "../tower-client.ts";
import { readJournal } from "./journal.ts";
import { warn } from "./terminal.ts";

export async function findGuarded(
  tower: TowerClient,
  { root }: Tree,
): Promise<TreeView | undefined> {
  return (await tower.call<{ trees: TreeView[] }>("GET", `trees?coin=${root.outpoint}`)).trees[0];
}

export interface Notice {
  txids: Hash[];
  hours?: number | undefined;
  /** Also hands the tower the job of getting everything to cold. */
  handOver?: boolean;
}

/** Tells the vault's tower that these are the owner's. Returns false if it has no tower. */
export async function tellTower(
  command: Command,
  tree: Tree,
  { txids, hours, handOver }: Notice,
): Promise<boolean> {
  const journal = readJournal();
  const named = new Settings(command, process.env).value("tower", String);
  if (!journal && !named)
    throw new SetupError(
      `${FILES.journal} is damaged. Give --tower, or delete it if there is none.`,
    );
  if (!journal?.tower && !named) return false;
  const tower = new TowerClient(command, process.env, { otherwise: journal?.tower });
  const guarded = await findGuarded(tower, tree);
  if (!guarded)
    throw new SetupError("The tower does not guard this vault, or not in this key's workspace.");
  await tower.call("POST", `trees/${guarded.id}/announce`, { txids, hours });
  if (handOver) await tower.call("POST", `trees/${guarded.id}/push`, { confirm: true });
  console.error(
    handOver ? "The tower takes over, and pays more if need be." : "The tower expects it.",
  );
  return true;
}

/** With `insist`, a tower that cannot be told stops the command, unless `--unannounced` is given. */
export async function tryTellingTower(
  command: Command,
  tree: Tree,
  { insist, ...notice }: Notice & { insist: boolean },
): Promise<boolean> {
  try {
    return await tellTower(command, tree, notice);
  } catch (error) {
    if (!(error instanceof SetupError)) throw error;
    const failure = `The tower was not told. ${error.message}`;
    if (!insist || command.opts().unannounced) {
      warn(failure);
      return false;
    }
    throw new SetupError(
      `${failure} Nothing was sent, since it would push the vault to cold. --unannounced goes on regardless.`,
    );
  }
}
