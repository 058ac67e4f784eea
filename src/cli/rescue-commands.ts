import type { Command } from "commander";
import { readData } from "./places.ts";

export const client = async (command: Command) =>
  new (await import("./tower-client.ts")).TowerClient(command, process.env);
const wallet = () => import("./fee-wallet.ts");

export function remote(command: Command): Command {
  return command
    .allowExcessArguments(false)
    .option(
      "--tower <url>",
      "the tower to ask (default: the one at --port or on --db-folder) [BELFRY_TOWER]",
    )
    .option("--api-key <key>", "act by this key, and not as the tower's owner [BELFRY_API_KEY]");
}

/** Adds `rescue` and `fee-wallet`, which call the API of a running tower. */
export function addRescueCommands(program: Command): void {
  const rescue = remote(program.command("rescue")).description(
    "arm rescue files, and stand them down or send them",
  );
  rescue
    .command("add <file>")
    .description("arm the file that the Rewind app's Delegate exports")
    .option("--policy <policy>", "deadline (the default), immediate or manual")
    .option("--name <name>", "what alerts call the vault")
    .option("--lock-blocks <blocks>", "the vault's delay, if its script does not show it")
    .option("--wait-blocks <blocks>", "how long deadline waits (default: a third of the delay)")
    .option("--budget <sats>", "the most that the fee wallet pays for it")
    .option("--partners", "also leave a sealed copy with each partner tower")
    .action(async (file: string, options, command: Command) =>
      (await import("./rescue.ts")).addRescue(await client(command), file, options),
    );
  rescue
    .command("share <name-or-id>")
    .description("leave a sealed copy of an armed rescue with each partner tower")
    .option("--stop", "have the partners drop it instead")
    .action(async (which: string, options, command: Command) =>
      (await import("./rescue.ts")).share(await client(command), which, options),
    );
  rescue
    .command("list")
    .description("show what is armed, and how each stands")
    .action(async (_, command: Command) =>
      (await import("./rescue.ts")).listRescues(await client(command)),
    );
  rescue
    .command("stand-down <name-or-id>")
    .description("say that the opening is yours, or if there is none, that the next one is")
    .option("--hours <hours>", "how long to expect the next one (default: 24)")
    .action(async (which: string, options, command: Command) =>
      (await import("./rescue.ts")).standDown(await client(command), which, options),
    );
  rescue
    .command("resume <name-or-id>")
    .description("take a stand-down back")
    .option("--yes", "do not ask")
    .action(async (which: string, options, command: Command) =>
      (await import("./rescue.ts")).resume(await client(command), which, options),
    );
  rescue
    .command("send <name-or-id>")
    .description("send the rescue of a vault that is being opened now, whatever its policy")
    .option("--yes", "do not ask")
    .action(async (which: string, options, command: Command) =>
      (await import("./rescue.ts")).send(await client(command), which, options),
    );
  rescue
    .command("budget <name-or-id> <sats>")
    .description("set the most that the fee wallet pays for it")
    .action(async (which: string, sats: string, _, command: Command) =>
      (await import("./rescue.ts")).setBudget(await client(command), which, sats),
    );

  const fees = remote(program.command("fee-wallet"))
    .description("show the address and balance of the wallet that pays for rescues")
    .option("--network <name>", "which network's wallet")
    .action(async (options, command: Command) =>
      (await wallet()).showWallets(await client(command), options),
    );
  fees
    .command("withdraw <address>")
    .description("send coins from it")
    .option("--amount <sats>", "how much (default: all that no rescue is using)")
    .option("--fee-rate <sat/vB>", "what to pay (default: the sources' estimate)")
    .option("--replace", "take the place of a withdrawal that has yet to confirm")
    .option("--dry-run", "say what it would pay, and send nothing")
    .option("--yes", "do not ask; it asks only at a terminal")
    .option("--idempotency-key <text>", "with the same key, running this again pays nothing more")
    .action(async (address: string, _, command: Command) => {
      const sent = await (await wallet()).withdraw(
        await client(command),
        address,
        command.optsWithGlobals(),
      );
      process.exitCode = sent ? 0 : 1;
    });
  fees
    .command("allow <email> <sats>")
    .description("set what another account's rescues may spend from it")
    .action(async (email: string, sats: string, _, command: Command) =>
      (await wallet()).allow(await client(command), email, sats, command.optsWithGlobals()),
    );
  fees
    .command("key")
    .description("print its private key as a descriptor, to recover the coins in another wallet")
    .action(async (_, command: Command) =>
      (await wallet()).showKey(readData(command, process.env), command.optsWithGlobals()),
    );
}
