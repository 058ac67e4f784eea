import { join } from "node:path";
import type { Command } from "commander";
import { SECOND, sleep, systemClock } from "../../../lib/clock.ts";
import { reasonOf, SetupError } from "../../../lib/errors.ts";
import { createFolder } from "../../../lib/files.ts";
import { counted } from "../../../lib/text.ts";
import { Settings } from "../../settings.ts";
import { numberIn } from "../../vault/inputs.ts";
import { towerOf } from "../spends.ts";
import { Agent, type AgentParts } from "./agent.ts";
import { Ledger } from "./ledger.ts";
import { type LimitOptions, readLimits } from "./limits.ts";
import { openSheets } from "./sheets.ts";

interface Options extends LimitOptions {
  sheet: string[];
  key: string[];
  state: string;
  keepDeclined?: boolean;
}

/** Checks every flag and file, without the tower. */
export async function openAgent(
  options: Options,
  parts: Pick<AgentParts, "tower" | "clock" | "print">,
): Promise<Agent> {
  const given = await openSheets(options.sheet, options.key);
  const limits = await readLimits(
    options,
    given.map(({ sheet }) => sheet),
  );
  const sheetFolder = join(options.state, "sheets");
  try {
    createFolder(sheetFolder);
  } catch (error) {
    throw new SetupError(
      `Cannot make ${sheetFolder} (${reasonOf(error)}). Choose another --state.`,
    );
  }
  const ledger = new Ledger(join(options.state, "signed.sqlite"));
  const keepDeclined = options.keepDeclined ?? false;
  return new Agent({ ...parts, given, limits, ledger, sheetFolder, keepDeclined });
}

export async function runAgent(
  command: Command,
  options: Options & { interval: string },
): Promise<never> {
  const seconds = numberIn("--interval", options.interval, { whole: false }) ?? 0;
  if (seconds < 0.1 || seconds > 600)
    throw new SetupError("Bad --interval: it must be 0.1 to 600 seconds.");
  // Without one it would sign as the tower's owner, on the host that must never hold the user's key.
  if (!new Settings(command, process.env).value("api-key", String))
    throw new SetupError("The agent needs a spender's API key, in BELFRY_API_KEY.");
  const print = (line: string): void => console.log(`${new Date().toISOString()} ${line}`);
  const agent = await openAgent(options, { tower: towerOf(command), clock: systemClock, print });
  const payees = options.anyPayee ? "any address" : `the addresses in ${options.payees}`;
  print(
    `Whoever controls the tower can have the agent pay ${options.maxTotal.join(" and ")} to ${payees}, every ${counted(Number(options.window), "hour")}.`,
  );
  for (;;) {
    await agent.round();
    await sleep(systemClock, seconds * SECOND);
  }
}
