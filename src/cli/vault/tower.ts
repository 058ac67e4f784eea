import type { Command } from "commander";
import { z } from "zod";
import type { TreeView } from "../../features/trees/index.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { FILES, type Tree } from "../../lib/planner/index.ts";
import { Settings } from "../settings.ts";
import { TowerClient } from "../tower-client.ts";
import { folder } from "./inputs.ts";
import { warn } from "./terminal.ts";

const journalSchema = z.object({
  /** The tower that guards the vault: by its URL, or by its data on this machine. Never its key. */
  tower: z.object({ url: z.string().optional(), folder: z.string().optional() }).optional(),
  /** What was sent or drafted in this folder, for a tower that is armed later. */
  sent: z.array(z.string()),
});

export type Journal = z.infer<typeof journalSchema>;

/** Undefined if the journal is damaged. It never throws, so that coins can still be moved. */
export function readJournal(): Journal | undefined {
  try {
    return folder.has(FILES.journal)
      ? journalSchema.parse(JSON.parse(folder.read(FILES.journal).toString()))
      : { sent: [] };
  } catch {
    return undefined;
  }
}

export function updateJournal({ tower, sent = [] }: Partial<Journal>): void {
  const before = readJournal();
  // Leave a damaged journal in place: it may have named a tower, and the user must be warned.
  if (!before && !tower) return;
  const journal = {
    tower: tower ?? before?.tower,
    sent: [...new Set([...(before?.sent ?? []), ...sent])],
  };
  try {
    folder.write(FILES.journal, `${JSON.stringify(journal, null, 1)}\n`);
  } catch (error) {
    warn(reasonOf(error));
  }
}

export async function findGuarded(
  tower: TowerClient,
  { root }: Tree,
): Promise<TreeView | undefined> {
  return (await tower.call<{ trees: TreeView[] }>("GET", `trees?coin=${root.outpoint}`)).trees[0];
}

export interface Announcement {
  txids: Hash[];
  hours?: number | undefined;
  /** Also asks the tower to send every remaining coin to the cold wallet. */
  pushToCold?: boolean;
}

/** Tells the vault's tower that these transactions are the owner's. False if it has no tower. */
export async function tellTower(
  command: Command,
  tree: Tree,
  { txids, hours, pushToCold }: Announcement,
): Promise<boolean> {
  const journal = readJournal();
  const named = new Settings(command, process.env).value("tower", String);
  if (!journal && !named)
    throw new SetupError(
      `${FILES.journal} is damaged. Give --tower, or delete it if there is none.`,
    );
  if (!journal?.tower && !named) return false;
  const tower = new TowerClient(command, process.env, { fallback: journal?.tower });
  const guarded = await findGuarded(tower, tree);
  if (!guarded)
    throw new SetupError("The tower does not guard this vault, or not in this key's workspace.");
  await tower.call("POST", `trees/${guarded.id}/announce`, { txids, hours });
  if (pushToCold) await tower.call("POST", `trees/${guarded.id}/push`, { confirm: true });
  console.error(
    pushToCold ? "The tower takes over, and pays more if need be." : "The tower expects it.",
  );
  return true;
}

/** With `required`, a failure stops the command, unless `--unannounced` is given. */
export async function tryTellingTower(
  command: Command,
  tree: Tree,
  { required, ...announcement }: Announcement & { required: boolean },
): Promise<boolean> {
  try {
    return await tellTower(command, tree, announcement);
  } catch (error) {
    if (!(error instanceof SetupError)) throw error;
    const failure = `The tower was not told. ${error.message}`;
    if (!required || command.opts().unannounced) {
      warn(failure);
      return false;
    }
    throw new SetupError(
      `${failure} Nothing was sent, since it would push the vault to cold. --unannounced goes on regardless.`,
    );
  }
}
