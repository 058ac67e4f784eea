#!/usr/bin/env node
import { Command } from "commander";
import { withoutSecrets } from "../core/log.ts";
import { favour } from "../core/memory.ts";
import { DESCRIPTION, VERSION } from "../core/version.ts";
import { SetupError } from "../lib/errors.ts";
import type { AccountOptions } from "./account.ts";
import { addTowerOptions } from "./flags.ts";
import { addPartnerCommands } from "./partner-commands.ts";
import { readData, readLocation, readPort, readTowerUrl } from "./places.ts";
import { addRescueCommands, client, remote } from "./rescue-commands.ts";
import { addSecretCommands } from "./secret-commands.ts";
import { addVaultCommands } from "./vault/commands.ts";
import { addWalletCommands } from "./wallet/commands.ts";

function complain(message: string): void {
  // A mistyped `--flag=value` comes back in commander's message, value and all.
  const line = message
    .trim()
    .replace(/^error: /, "")
    .replace(/('--[\w-]+)=[^']*/, "$1");
  console.error(`belfry: ${withoutSecrets(line).replace(/\s*\n\s*/g, " ")}`);
}

// `vault init` has a --cosigner of its own, which the tower's would swallow.
const shadowed = ["vault", "init"].every((word) => process.argv.includes(word))
  ? "cosigner"
  : undefined;

const program = addTowerOptions(new Command("belfry"), shadowed)
  .description(`${DESCRIPTION}\nWith no command, it serves.`)
  .version(VERSION)
  .configureOutput({ outputError: complain })
  .addHelpText("after", "\nLOG_LEVEL is debug, info (the default), warn or error.")
  .allowExcessArguments()
  .action(async () => {
    const [stray] = program.args;
    if (stray) throw new SetupError(`"${stray}" is not a command. See belfry --help.`);
    favour("memory");
    const config = await (await import("./options.ts")).readConfig(program, process.env);
    await (await import("./serve.ts")).serve(config);
  });

program
  .command("demo")
  .description("watch a theft, its alert and the rescue on a practice chain; needs no network")
  .option("--exit", "end with the story, and do not leave the dashboard open")
  .allowExcessArguments(false)
  .action(async ({ exit = false }) =>
    (await import("./demo.ts")).demo({ exit, port: readPort(program, process.env) }),
  );

program
  .command("doctor")
  .description("try each source and Expo, with the same flags as for serving, and say what to fix")
  .option("--send-test", "also send a test message to each --notify")
  .allowExcessArguments(false)
  .action(async ({ sendTest = false }) => {
    const config = await (await import("./options.ts")).readConfig(program, process.env);
    process.exitCode = (await (await import("./doctor.ts")).doctor(config, sendTest)) ? 0 : 1;
  });

remote(program.command("status [url]"))
  .description(
    "show a running tower's health and checks; by default the one at --port or on --db-folder",
  )
  .action(async (given: string | undefined, _, command: Command) => {
    if (given) command.setOptionValueWithSource("tower", given, "cli");
    const url = readTowerUrl(program, process.env, command.opts().tower);
    process.exitCode = (await (await import("./status.ts")).status(url, () => client(command)))
      ? 0
      : 1;
  });

remote(program.command("drill"))
  .description("make every check afresh, and send a drill's message to every channel")
  .option("--phones", "also push to the phones that have registered vaults")
  .option("--wait [minutes]", "also wait for a person to answer the message (default: 10 minutes)")
  .option("--json", "print {checks: […]}")
  .action(async (options, command: Command) => {
    process.exitCode = (await (await import("./drill.ts")).drill(await client(command), options))
      ? 0
      : 1;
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

program
  .command("start-afresh")
  .description("begin again with an empty database, after the data was lost and there is no backup")
  .allowExcessArguments(false)
  .action(async () => {
    await (await import("./backup.ts")).startAfreshCommand(readLocation(program, process.env));
  });

program
  .command("account <email>")
  .description("make an account, or reset its password and TOTP; the tower may be running")
  .option("--password-stdin", "read the password from standard input, and do not make one up")
  .option("--revoke-keys", "on a reset, also revoke the account's API keys")
  .allowExcessArguments(false)
  .action(async (email: string, options: AccountOptions) => {
    await (await import("./account.ts")).account(readData(program, process.env), email, options);
  });

program
  .command("audit")
  .description("work with the audit log")
  .command("verify")
  .description("check that no entry of the audit log was changed or removed")
  .allowExcessArguments(false)
  .action(async () => {
    const intact = await (await import("./audit.ts")).verify(readData(program, process.env));
    process.exitCode = intact ? 0 : 1;
  });

addSecretCommands(program);
addRescueCommands(program);
addPartnerCommands(program);
addVaultCommands(program);
addWalletCommands(program);

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof SetupError)) throw error;
  complain(error.message);
  process.exit(1);
}
