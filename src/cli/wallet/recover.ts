import type { Command } from "commander";
import { EvmClient } from "../../core/chain/evm-client.ts";
import { feeRateFor } from "../../features/cosigner/bitcoin/funding.ts";
import {
  findCoins,
  planSweeps,
  signSweep,
} from "../../features/cosigner/client/bitcoin-recovery.ts";
import { bitcoinKeyIn, evmKeyIn } from "../../features/cosigner/client/key-files.ts";
import { formatAmount } from "../../features/cosigner/effects.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import { scriptOf } from "../../lib/bitcoin/addresses.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { SetupError, Unanswered } from "../../lib/errors.ts";
import { counted } from "../../lib/text.ts";
import { type Chain, withChain, withSources } from "../vault/chain.ts";
import { numberIn } from "../vault/inputs.ts";
import { confirm, warn } from "../vault/terminal.ts";
import { evmAddressIn, fromFile, openSheet } from "./inputs.ts";

interface Options {
  sheet: string;
  userKey: string;
  backupKey: string;
  to: string;
  feeRate?: string;
  gap?: string;
  send: boolean;
  token?: string[];
  gasKey?: string;
  yes?: boolean;
}

const CAVEATS = {
  full: [],
  partial: [
    "An address is too busy for the source to tell all of its past. Run this again with a node.",
  ],
  coins: [
    "The node shows only confirmed coins, and no history. If coins are missing, give a larger --gap.",
  ],
};

async function recoverBitcoin(
  command: Command,
  { keys, ...sheet }: RecoverySheet,
  options: Options,
): Promise<void> {
  if (options.token || options.gasKey)
    throw new SetupError("--token and --gas-key are only for a Safe.");
  const network = sheet.network as NetworkName;
  const script = await scriptOf(options.to, network);
  if (!script) throw new SetupError(`Bad --to: it is not an address on ${network}.`);
  const read = (path: string) => fromFile(path, (bytes) => bitcoinKeyIn(bytes, keys));
  const both = [await read(options.userKey), await read(options.backupKey)];
  const [user, backup] = ["user", "backup"].map(
    (who) => both.find(({ holder }) => holder === who)?.root,
  );
  if (!user || !backup)
    throw new SetupError("Both files hold the same key. It takes the user's and the backup's.");
  const [given, gap] = [
    numberIn("--fee-rate", options.feeRate, { whole: false }),
    numberIn("--gap", options.gap),
  ];

  async function sweep(
    chain: Chain,
    roots: Parameters<typeof signSweep>[3],
    target: Buffer,
  ): Promise<void> {
    const rate = await feeRateFor(chain, network, given);
    console.error("Looking for the wallet's coins…");
    const { coins, immature, coverage, ...reach } = await findCoins(chain.sources, keys, gap);
    warn(
      ...CAVEATS[coverage],
      ...(immature > 0 ? [`${counted(immature, "mined reward")} cannot be spent yet.`] : []),
    );
    const sweeps = planSweeps(coins, target, rate);
    console.error(
      `Found ${counted(coins.length, "coin")}, looking ${reach.gap} addresses past the last used one of each kind.`,
    );
    if (sweeps.length === 0)
      throw new SetupError("There is nothing that is worth its fee to move.");
    for (const { coins, sats, fee } of sweeps) {
      console.error(
        `Send ${counted(sats, "sat")} from ${counted(coins.length, "coin")} to ${options.to}, for a fee of ${counted(fee, "sat")}.`,
      );
    }
    await confirm(options.yes);
    for (const one of sweeps) {
      const signed = await signSweep(keys, one, target, roots);
      const refusal = options.send ? await chain.send(signed) : undefined;
      console.log(
        options.send && !refusal ? `Transaction: ${signed.txid}` : signed.raw.toString("hex"),
      );
      if (refusal) throw new SetupError(`That transaction was not taken: ${refusal}.`);
    }
  }
  await withChain(command, network, (chain) => sweep(chain, { user, backup }, script), "");
}

async function recoverSafe(
  command: Command,
  sheet: RecoverySheet,
  options: Options,
): Promise<void> {
  if (options.feeRate || options.gap || !options.send)
    throw new SetupError("--fee-rate, --gap and --no-send are only for Bitcoin.");
  const { sweepAsset, recoverableAmounts } = await import(
    "../../features/cosigner/client/safe-recovery.ts"
  );
  const safe = (await import("../../features/cosigner/client/safe-review.ts")).safeOf(sheet);
  const [to, tokens] = [
    evmAddressIn("--to", options.to),
    (options.token ?? []).map((token) => evmAddressIn("--token", token)),
  ];
  const signers = [
    await fromFile(options.userKey, evmKeyIn),
    await fromFile(options.backupKey, evmKeyIn),
  ];
  const payer = await fromFile(options.gasKey ?? options.userKey, evmKeyIn);
  const { network } = sheet;
  await withSources(
    command,
    network,
    `There is no source for ${network}. Give --source ${network}=evm:<url>.`,
    async (maker, runtime) => {
      const evmClient = new EvmClient(network, maker.makeEvm(network, runtime));
      const amounts = await recoverableAmounts(evmClient, safe, signers, tokens);
      warn("Only ETH and each --token are moved. A node cannot list a Safe's tokens.");
      if (amounts.length === 0) throw new SetupError("The Safe holds none of those.");
      for (const amount of amounts) console.error(`Send ${formatAmount(amount)} to ${to}.`);
      await confirm(options.yes);
      const sent = (hash: string): void => console.log(`Transaction: ${hash}`);
      for (const amount of amounts)
        await sweepAsset(evmClient, amount, { safe, signers, payer, to, sent });
    },
  );
}

export async function recover(command: Command, options: Options): Promise<void> {
  const sheet = await openSheet(options.sheet);
  try {
    await (sheet.kind === "safe" ? recoverSafe : recoverBitcoin)(command, sheet, options);
  } catch (error) {
    throw error instanceof Unanswered ? new SetupError(error.message) : error;
  }
}
