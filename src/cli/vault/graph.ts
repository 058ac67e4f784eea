import type { Command } from "commander";
import { SetupError } from "../../lib/errors.ts";
import { outlineOf, toDot, toSvg } from "../../lib/planner/index.ts";
import { locateUnlessOffline, NO_COINS } from "./chain.ts";
import { openStore, output } from "./inputs.ts";
import { warn } from "./terminal.ts";

/** Graphviz would take minutes over the 10,000 nodes of 100 shards. */
const MAX_SHARDS_DRAWN_WHOLE = 30;

export async function graph(command: Command, path: string | undefined): Promise<void> {
  const flags = command.opts<{ format?: string; output?: string; all?: true }>();
  const format =
    flags.format?.toLowerCase() ?? (/\.(dot|gv)$/i.test(flags.output ?? "") ? "dot" : "svg");
  if (format !== "svg" && format !== "dot")
    throw new SetupError("Bad --format: it must be svg or dot.");
  const { tree } = await openStore(path);
  if (flags.all && format === "svg" && tree.root.shards[1] > MAX_SHARDS_DRAWN_WHOLE) {
    throw new SetupError(`With over ${MAX_SHARDS_DRAWN_WHOLE} shards, --all needs --format dot.`);
  }
  const view = await locateUnlessOffline(command, tree);
  if (view && !view.position) warn(`${view.source} ${NO_COINS}.`);
  const rows = outlineOf(tree, view?.position, { whole: flags.all });
  const isDrawing = (text: string): boolean => /^(<\?xml|digraph )/.test(text);
  output(flags.output, format === "dot" ? toDot(rows) : await toSvg(rows), isDrawing);
}
