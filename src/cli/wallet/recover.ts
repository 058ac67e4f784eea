import type { Command } from "commander";
import { feeRateFor } from "../../features/cosigner/bitcoin/funding.ts";
import {
  findCoins,
  planSweeps,
  signSweep,
} from "../../features/cosigner/client/bitcoin-recovery.ts";
import { bitcoinKeyIn } from "../../features/cosigner/client/key-files.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import { scriptOf } from "../../lib/bitcoin/addresses.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { SetupError, Unanswered } from "../../lib/errors.ts";
import { counted } from "../../lib/text.ts";
import { foreignAddress, sweepAddressIn } from "../payees.ts";
import { type Chain, withChain } from "../vault/chain.ts";
import { numberIn } from "../vault/inputs.ts";
import { confirm, warn } from "../vault/terminal.ts";
import { fromFile, openSheet } from "./inputs.ts";

export interface RecoverOptions {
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
  sheet: RecoverySheet,
  options: RecoverOptions,
): Promise<void> {
  if (options.token || options.gasKey)
    throw new SetupError("--token and --gas-key are only for a Safe.");
  const { keys } = sheet;
  const network = sheet.network as NetworkName;
  const to = sweepAddressIn(options.to);
  const script = await scriptOf(to, network);
  if (!script) throw await foreignAddress(to, network);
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
    const { coins, immature, coverage, ...reach } = await findCoins(chain.sources, sheet, gap);
    warn(
      ...CAVEATS[coverage],
      ...(immature > 0
        ? [
            `${counted(immature, "mined reward")} cannot be spent yet. Run this again after 100 blocks.`,
          ]
        : []),
    );
    const sweeps = planSweeps(coins, target, rate);
    console.error(
      `Found ${counted(coins.length, "coin")}, looking ${reach.gap} addresses past the last used one of each kind.`,
    );
    const moved = new Set(sweeps.flatMap((one) => one.coins));
    const left = coins.filter((coin) => !moved.has(coin));
    if (left.length > 0) {
      warn(
        `This leaves ${counted(totalOf(left), "sat")} in ${counted(left.length, "coin")}, worth less than the fee to move at ${rate} sat/vB. A lower --fee-rate may move more.`,
      );
    }
    if (sweeps.length === 0)
      throw new SetupError("There is nothing that is worth its fee to move.");
    for (const { coins, sats, fee } of sweeps) {
      console.error(
        `Send ${counted(sats, "sat")} from ${counted(coins.length, "coin")} to ${to}, for a fee of ${counted(fee, "sat")}.`,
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

export async function recover(command: Command, options: RecoverOptions): Promise<void> {
  const sheet = await openSheet(options.sheet);
  try {
    if (sheet.kind === "bitcoin") await recoverBitcoin(command, sheet, options);
    else await (await import("./recover-safe.ts")).recoverSafe(command, sheet, options);
  } catch (error) {
    throw error instanceof Unanswered ? new SetupError(error.message) : error;
  }
}
