import { z } from "zod";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { reasonOf } from "../../lib/errors.ts";
import { FILES } from "../../lib/planner/index.ts";
import { folder } from "./inputs.ts";
import { warn } from "./terminal.ts";

const journalSchema = z.object({
  /** The tower that guards the vault: by its URL, or by its data on this machine. Never its key. */
  tower: z.object({ url: z.string().optional(), folder: z.string().optional() }).optional(),
  /** What was sent or drafted in this folder, for a tower that is armed later. */
  sent: z.array(z.string()),
});

export type Journal = z.infer<typeof journalSchema>;

/** It is only an aid, so trouble with it never keeps coins from moving. Undefined if it is damaged. */
export function readJournal(): Journal | undefined {
  try {
    return folder.has(FILES.journal)
      ? journalSchema.parse(JSON.parse(folder.read(FILES.journal).toString()))
      : { sent: [] };
  } catch {
    return undefined;
  }
}

export function amendJournal({
  tower,
  sent = [],
}: {
  tower?: Journal["tower"];
  sent?: Hash[];
}): void {
  const before = readJournal();
  // A damaged one may have named a tower, and has to go on saying so.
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
