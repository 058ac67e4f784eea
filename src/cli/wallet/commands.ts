import type { Command } from "commander";
import { remote as withTower } from "../rescue-commands.ts";

const setup = () => import("./setup.ts");
const signing = () => import("./signing.ts");
const files = () => import("./spend-files.ts");
const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];

const AS_OWNER = "without an API key: hand in another member's spend as the tower's owner";
const BASE64 = "write the PSBT as text, and not in binary";

const remote = (command: Command): Command =>
  withTower(command)
    .option("--url <url>", "the same as --tower")
    .on("option:url", (url: string) => command.setOptionValue("tower", url));

const ordering = (command: Command): Command =>
  command
    .option("--fee-rate <sat/vB>", "by default, the tower's estimate")
    .option("--idempotency-key <text>", "with the same key, running this again pays nothing more");

const withSheet = (command: Command): Command =>
  command
    .allowExcessArguments(false)
    .requiredOption("--sheet <file>", "the wallet's recovery sheet");

function signer(command: Command): Command {
  return remote(withSheet(command))
    .requiredOption("--key <file>", "your private key")
    .option(
      "--to <address=amount>",
      "a payment that it has to make, and no other, or a BIP 21 link; repeatable",
      collect,
    )
    .option("--token <0x…>", "for a Safe: the amount is in base units of this token")
    .option("--max-fee <sats>", "sign no higher fee (default: 100000)")
    .option("--yes", "do not ask. It then signs only what --to names");
}

export function addWalletCommands(program: Command): void {
  const wallet = program
    .command("wallet")
    .description("make, spend from and recover the co-signer's 2-of-3 wallets");
  wallet
    .command("key <file>")
    .description("write a new private key to a file, and print its xpub or address")
    .requiredOption("--network <name>", "a Bitcoin network, or the name of an EVM chain")
    .option(
      "--layout <name>",
      "standard prints the BIP 48 account, with its origin (default: bitgo)",
    )
    .allowExcessArguments(false)
    .action(async (file: string, options) => (await setup()).makeKey(file, options));
  remote(wallet.command("create <name>"))
    .description("make a guarded wallet, and save its recovery sheet")
    .requiredOption("--network <name>", "the network, as the tower names it")
    .requiredOption("--user-key <xpub|address|file>", "the public key that signs day to day")
    .requiredOption("--backup-key <xpub|address|file>", "the public key that is kept away")
    .requiredOption("--sheet <file>", "where to save the recovery sheet")
    .option("--layout <name>", "standard, which ordinary signers need, or bitgo (the default)")
    .option("--safe-address <0x…>", "adopt this Safe, instead of deploying one")
    .option("--group <name>", "a group to list it under")
    .action(async (name: string, options, command: Command) =>
      (await setup()).create(command, name, options),
    );
  remote(wallet.command("safe-owner"))
    .description("have Belfry make a key, and print its address, for a Safe that it is to adopt")
    .action(async (_, command: Command) => (await setup()).safeOwner(command));
  withSheet(wallet.command("export"))
    .description("write a standard wallet as a file for other software, without the tower")
    .requiredOption("--format <name>", "descriptor, bsms, coldcard, core or electrum")
    .option(
      "--key <file>",
      "for core and electrum: a private key to put in, so that it signs; repeatable",
      collect,
    )
    .option("--out <file>", "where to save it (default: standard output)")
    .action(async (options) => (await import("./export.ts")).exportWallet(options));
  remote(wallet.command("list"))
    .description("show the guarded wallets and their balances")
    .action(async (_, command: Command) => (await setup()).list(command));
  remote(withSheet(wallet.command("address")))
    .description("get a receiving address, checked against the sheet")
    .option("--type <type>", "p2wsh (the default), p2tr, p2shP2wsh or p2sh")
    .action(async (options, command: Command) => (await setup()).address(command, options));
  remote(withSheet(wallet.command("test [file]")))
    .description("show that your key can sign, with a test that needs no coins")
    .option("--key <file>", "sign the test with this private key, and hand it in")
    .option("--out <file>", "save the test for another signer. Then give the signed file")
    .option("--base64", BASE64)
    .action(async (file: string | undefined, options, command: Command) =>
      (await import("./test-signature.ts")).testSignature(command, file, options),
    );
  ordering(signer(wallet.command("send")))
    .description("have the tower build a payment, then check it, sign it and hand it back")
    .action(async (options, command: Command) => (await signing()).send(command, options));
  signer(wallet.command("sign [file]"))
    .description("check and sign a spend: offline from a PSBT or typedData file, or with --spend")
    .option("--spend <id>", "fetch this spend from the tower, and hand the signature back")
    .option("--out <file>", "where to write what was signed (default: standard output)")
    .option("--as-owner", AS_OWNER)
    .action(async (file: string | undefined, options, command: Command) =>
      (await signing()).sign(command, file, options),
    );
  ordering(remote(withSheet(wallet.command("build"))))
    .description("have the tower build a payment, save it for another signer, and print its id")
    .option("--to <address=amount>", "a payment to make, or a BIP 21 link; repeatable", collect)
    .option("--token <0x…>", "for a Safe: the amount is in base units of this token")
    .requiredOption("--out <file>", "where to save the PSBT, or a Safe's typedData")
    .option("--base64", BASE64)
    .action(async (options, command: Command) => (await files()).build(command, options));
  remote(wallet.command("psbt"))
    .description("save an unsigned spend's PSBT, or a Safe's typedData, for another signer")
    .requiredOption("--spend <id>", "the spend")
    .option("--out <file>", "where to save it (default: standard output, as text)")
    .option("--base64", BASE64)
    .action(async (options, command: Command) => (await files()).savePsbt(command, options));
  remote(wallet.command("submit <file>"))
    .description("hand in a signed PSBT (binary, base64 or hex) or a Safe's signature, with no key")
    .requiredOption("--spend <id>", "the spend that was signed")
    .option("--yes", "do not ask; it asks only at a terminal")
    .option("--as-owner", AS_OWNER)
    .action(async (file: string, options, command: Command) =>
      (await files()).submit(command, file, options),
    );
  remote(wallet.command("agent"))
    .description("keep signing the payments made through Pert's API, within limits of your own")
    .requiredOption("--sheet <file>", "a wallet's recovery sheet; repeatable", collect)
    .requiredOption("--key <file>", "your private key, one for each --sheet", collect)
    .requiredOption(
      "--state <folder>",
      "where it records what it signed, and saves the sheets of new wallets",
    )
    .requiredOption(
      "--max-spend <asset=amount>",
      "the most for one payment with its fee, such as bitcoin=0.01btc or base:0x…=5000000; repeatable",
      collect,
    )
    .requiredOption(
      "--max-total <asset=amount>",
      "the most for all payments and fees within --window; repeatable",
      collect,
    )
    .option("--window <hours>", "how far back --max-total counts", "24")
    .option("--max-fee <sats>", "sign no higher fee; required for Bitcoin")
    .option("--payees <file>", "pay only these addresses, one on each line")
    .option("--any-payee", "pay any address, so a stolen tower can take --max-total in each window")
    .option("--keep-declined", "leave what it declines to be signed by hand, and do not cancel it")
    .option("--interval <seconds>", "how often it asks the tower", "2")
    .action(async (options, command: Command) =>
      (await import("./agent/command.ts")).runAgent(command, options),
    );
  withSheet(wallet.command("recover"))
    .description(
      "move the coins and tokens with the user and backup keys, through --source and without the tower",
    )
    .requiredOption("--user-key <file>", "the user's private key")
    .requiredOption("--backup-key <file>", "the backup's private key")
    .requiredOption("--to <address>", "where it all goes")
    .option("--fee-rate <sat/vB>", "Bitcoin: by default, the sources' estimate")
    .option("--gap <addresses>", "Bitcoin: how far to look past the last used address")
    .option("--no-send", "Bitcoin: only print the signed transactions")
    .option(
      "--token <0x…>",
      "Safe: a token to move even if the search misses it; repeatable",
      collect,
    )
    .option("--gas-key <file>", "Safe: the private key that pays for gas (default: the user's)")
    .option("--yes", "do not ask")
    .action(async (options, command: Command) =>
      (await import("./recover.ts")).recover(command, options),
    );
}
