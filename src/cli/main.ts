#!/usr/bin/env node
import { readFileSync } from "node:fs";
import { Command } from "commander";
import { SetupError } from "../base/errors.ts";
import { withoutSecrets } from "../base/log.ts";
import { addTowerOptions, readConfig, readLocation, readTowerUrl } from "./options.ts";

const manifest = readFileSync(new URL("../../package.json", import.meta.url), "utf8");
const { version, description } = JSON.parse(manifest) as { version: string; description: string };

function complain(message: string): void {
  // A mistyped `--flag=value` comes back in commander's message, value and all.
  const line = message
    .trim()
    .replace(/^error: /, "")
    .replace(/('--[\w-]+)=[^']*/, "$1");
  console.error(`belfry: ${withoutSecrets(line).replace(/\s*\n\s*/g, " ")}`);
}

const program = addTowerOptions(new Command("belfry"))
  .description(`${description}\nWith no command, it serves.`)
  .version(version)
  .configureOutput({ outputError: complain })
  .addHelpText("after", "\nLOG_LEVEL is debug, info (the default), warn or error.")
  .allowExcessArguments()
  .action(async () => {
    const [stray] = program.args;
    if (stray) throw new SetupError(`"${stray}" is not a command. See belfry --help.`);
    const config = readConfig(program, process.env);
    await (await import("./serve.ts")).serve(config);
  });

program
  .command("demo")
  .description("watch a theft and its alert on a practice chain; needs no network")
  .allowExcessArguments(false)
  .action(async () => (await import("./demo.ts")).demo());

program
  .command("doctor")
  .description("try each source and Expo, with the same flags as for serving, and say what to fix")
  .allowExcessArguments(false)
  .action(async () => {
    const config = readConfig(program, process.env);
    process.exitCode = (await (await import("./doctor.ts")).doctor(config)) ? 0 : 1;
  });

program
  .command("status [url]")
  .description("say how a running tower is; by default the one at --port or on --db-folder")
  .allowExcessArguments(false)
  .action(async (given?: string) => {
    const url = readTowerUrl(program, process.env, given);
    process.exitCode = (await (await import("./status.ts")).status(url)) ? 0 : 1;
  });

program
  .command("backup <file>")
  .description("save a consistent copy of the data, even while the tower runs")
  .allowExcessArguments(false)
  .action(async (file: string) => {
    await (await import("./backup.ts")).backupCommand(readLocation(program, process.env), file);
  });

program
  .command("restore <file>")
  .description("load a backup into a new --db-folder or an empty --database")
  .allowExcessArguments(false)
  .action(async (file: string) => {
    await (await import("./backup.ts")).restoreCommand(readLocation(program, process.env), file);
  });

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof SetupError)) throw error;
  complain(error.message);
  process.exit(1);
}
