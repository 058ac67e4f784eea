import type { Command } from "commander";
import { remote } from "../rescue-commands.ts";

const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];

const OFFLINE = ["--offline", "ask no source and no tower"] as const;
const YES = ["-y, --yes", "do not ask"] as const;
const DICE = ["--dice", "ask for dice rolls, to mix into the ephemeral key"] as const;
const MAINNET = ["--allow-mainnet", "use real coins, though this code is unaudited"] as const;
const UNANNOUNCED = [
  "--unannounced",
  "go on even if the tower cannot be told, which sets it off",
] as const;
const SIGNED = "a PSBT or transaction from a signer; repeatable";

function addMakingCommands(vault: Command): void {
  vault
    .command("init")
    .description("plan and sign a vault; needs no network, and broadcasts nothing")
    .requiredOption("--network <name>", "bitcoin, testnet, testnet4, signet, tape or regtest")
    .requiredOption(
      "--hot <key>",
      "the hot wallet's public key, xpub or descriptor, or a file with it",
    )
    .requiredOption(
      "--cold <key>",
      "likewise for the cold wallet; repeat it for a multisig",
      collect,
    )
    .option("--cold-threshold <number>", "how many of several cold keys must sign")
    .option("--cold-index <number>", "which address of the cold wallet is paid (default: 0)")
    .option("--amount <sats>", "how much to vault, such as 2500000 or 0.025btc")
    .option("--shards <number>", "how many shards (default: 10)")
    .option("--delay <blocks>", "how long the first shard of an opening waits (default: 144)")
    .option("--step <blocks>", "how much longer each further shard waits (default: 144)")
    .option("--fee-rate <sat/vB>", "what each transaction pays by itself (default: 5)")
    .option("--anchor <kind>", "p2a (the default), or p2wsh for nodes before Core 28")
    .option(
      "--funding <psbt>",
      "an unsigned PSBT, or its file, that pays the amount to any address",
    )
    .option("--funding-output <number>", "which output that is, if the amount does not tell")
    .option(
      "--coin <txid:vout:sats:address>",
      "fund it from this segwit coin instead; repeatable",
      collect,
    )
    .option("--change <address>", "where the rest of those coins goes")
    .option(
      "--funding-wallet <wallet>",
      "the descriptor or export of the wallet that pays, to put its origins and xpubs in the PSBT",
    )
    .option(
      "--parent <transaction>",
      "a transaction that made one of the coins, in hex or as a file; repeatable",
      collect,
    )
    .option("--cosigner <key>", "sign with a second machine, whose key `vault cosign` shows")
    .option("--ctv", "use BIP 119 covenants, and no ephemeral key; regtest only")
    .option("--burns", "also sign transactions that destroy the coins, into burns.json")
    .option(...DICE)
    .option(...MAINNET)
    .action(async (flags) => (await import("./init.ts")).init(flags));
  vault
    .command("cosign")
    .description("be the second machine: hold an ephemeral key, sign one request, and wipe the key")
    .option(...DICE)
    .option(...MAINNET)
    .option(...YES)
    .action(async (flags) => (await import("./cosign.ts")).cosignCommand(flags));
  vault
    .command("finish <reply>")
    .description("complete a vault with its cosigner's reply")
    .action(async (reply: string) => (await import("./init.ts")).finish(reply));
}

function addReadingCommands(vault: Command): void {
  vault
    .command("info [store]")
    .description("say where the coins are, and what can be done next and when")
    .option("--json", "for programs, with every planned transaction")
    .option(...OFFLINE)
    .action(async (path: string | undefined, _, command: Command) =>
      (await import("./info.ts")).info(command, path),
    );
  vault
    .command("verify [store]")
    .description("check a store from nothing but its file")
    .action(async (path: string | undefined) => (await import("./verify.ts")).verify(path));
  vault
    .command("graph [store]")
    .description("draw the tree, with the path that the coins have taken")
    .option("--format <format>", "svg or dot (default: by the output's name, or else svg)")
    .option("-o, --output <file>", "where to write it (default: standard output)")
    .option("--all", "fold nothing away")
    .option(...OFFLINE)
    .action(async (path: string | undefined, _, command: Command) =>
      (await import("./graph.ts")).graph(command, path),
    );
}

function addMovingCommands(vault: Command): void {
  remote(vault.command("broadcast <name>"))
    .description(
      "send a planned transaction, by name or txid; `cold` sends all that is left to cold",
    )
    .option("--signed <file>", `for the funding: ${SIGNED}`, collect)
    .option("--offline", "print it, and send nothing")
    .option(...UNANNOUNCED)
    .option(...YES)
    .action(async (name: string, _, command: Command) =>
      (await import("./broadcast.ts")).broadcast(command, name),
    );
  remote(vault.command("spend [coins...]"))
    .description("make a PSBT for a ripe shard or for `cold`, or finalise one that is signed")
    .option("--to <address>", "where the coins go; it may be a BIP 21 link without an amount")
    .option(
      "--fee-rate <sat/vB>",
      "what to pay (default: the sources' estimate, or the vault's rate)",
    )
    .option("-o, --output <file>", "write the result here, and not to standard output")
    .option("--signed <file>", SIGNED, collect)
    .option("--broadcast", "send it, once it is finalised")
    .option(...OFFLINE)
    .option(...UNANNOUNCED)
    .option(...YES)
    .action(async (coins: string[], _, command: Command) =>
      (await import("./spend.ts")).spend(command, coins),
    );
  remote(vault.command("watch"))
    .description("have a tower guard the vault; it gets the pushes to cold, and nothing else")
    .option("--name <name>", "what alerts call the vault")
    .option("--budget <sats>", "the most that the fee wallet pays for each shard")
    .option(
      "--mine <name>",
      "a transaction of yours that did not go through this folder; repeatable",
      collect,
    )
    .action(async (_, command: Command) => (await import("./watch.ts")).watch(command));
  remote(vault.command("announce <names...>"))
    .description("tell the tower that transactions are yours, before you send them some other way")
    .option("--hours <number>", "how long it expects an opening (default: 24)")
    .action(async (names: string[], _, command: Command) =>
      (await import("./watch.ts")).announce(command, names),
    );
}

export function addVaultCommands(program: Command): void {
  const vault = program
    .command("vault")
    .description("make and use a sharded, pre-signed vault in the current folder; unaudited")
    .allowExcessArguments(false);
  addMakingCommands(vault);
  addReadingCommands(vault);
  addMovingCommands(vault);
}
