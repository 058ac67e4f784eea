import type { Command } from "commander";
import { client, remote } from "./rescue-commands.ts";

const actions = () => import("./partner.ts");

function withWishes(command: Command): Command {
  return command
    .option("--name <name>", "what to call the partner (default: its host name)")
    .option(
      "--channel <url>",
      "where it may ring you; repeatable (default: the channels that carry your alerts)",
      (url, earlier: string[] = []) => [...earlier, url],
    );
}

/** Adds `partner`, whose commands call the API of a running tower, except for `stand-down`. */
export function addPartnerCommands(program: Command): void {
  const partner = remote(program.command("partner")).description(
    "pair with a friend's tower, which rescues your vaults when yours is down",
  );
  withWishes(partner.command("invite"))
    .description("print the line that the other tower's owner adds")
    .action(async (options, command: Command) =>
      (await actions()).invite(await client(command), options),
    );
  withWishes(partner.command("add <line>"))
    .description("pair with the tower that printed this line")
    .action(async (line: string, options, command: Command) =>
      (await actions()).add(await client(command), line, options),
    );
  partner
    .command("list")
    .description("show each partner, your copies there, and their stand-down links")
    .action(async (_, command: Command) => (await actions()).list(await client(command)));
  partner
    .command("allow <name-or-id> <sats>")
    .description("set what its rescues may spend from your fee wallet")
    .option("--network <name>", "on which network, if the tower follows several")
    .action(async (which: string, sats: string, options, command: Command) =>
      (await actions()).allow(await client(command), which, sats, options),
    );
  withWishes(partner.command("change <name-or-id>"))
    .description("change its name, its URL, the channels that it has, or its storage")
    .option("--url <url>", "where it has moved to")
    .option("--storage <MB>", "how much it may store here")
    .action(async (which: string, options, command: Command) =>
      (await actions()).change(await client(command), which, options),
    );
  partner
    .command("end <name-or-id>")
    .description("end the partnership; both towers drop the other's copies")
    .action(async (which: string, _, command: Command) =>
      (await actions()).end(await client(command), which),
    );
  partner
    .command("stand-down <link>")
    .description("stand a partner down by its link; this needs no tower of your own")
    .action(async (link: string, _, command: Command) =>
      (await actions()).standDownByLink(command, link),
    );
}
