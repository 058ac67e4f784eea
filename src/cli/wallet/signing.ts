import type { Command } from "commander";
import type { SigningRequest } from "../../features/cosigner/chain-signer.ts";
import { bitcoinKeyIn, evmKeyIn } from "../../features/cosigner/client/key-files.ts";
import {
  type Review,
  requireFeeWithin,
  requireMatch,
} from "../../features/cosigner/client/review.ts";
import { describeEffects } from "../../features/cosigner/effects.ts";
import type { SpendView } from "../../features/cosigner/index.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import { SetupError } from "../../lib/errors.ts";
import { decodeText } from "../../lib/text.ts";
import { amountIn, numberIn, output, readFile } from "../vault/inputs.ts";
import { confirm } from "../vault/terminal.ts";
import { fromFile, openSheet, using } from "./inputs.ts";
import { expectedPaymentsIn, type OrderOptions, placeOrder } from "./orders.ts";
import { report, requireOwnSpend, towerOf } from "./spends.ts";

const DEFAULT_MAX_FEE = 100_000n;

interface Options extends OrderOptions {
  sheet: string;
  key: string;
  maxFee?: string;
  yes?: boolean;
}

function parsed(bytes: Buffer): unknown {
  try {
    return JSON.parse(decodeText(bytes));
  } catch {
    throw new SetupError("it is not JSON, or is cut short");
  }
}

/** Reads the private key, and returns a function that reviews a file or a spend from the tower. */
export async function reviewerOf(
  sheet: RecoverySheet,
  path: string,
): Promise<(given: Buffer | SigningRequest) => Promise<Review>> {
  if (sheet.kind === "safe") {
    const { secret } = await fromFile(path, evmKeyIn);
    const { reviewSafeTx } = await import("../../features/cosigner/client/safe-review.ts");
    return async (given) =>
      reviewSafeTx(sheet, Buffer.isBuffer(given) ? parsed(given) : given, secret);
  }
  const key = await fromFile(path, (bytes) => bitcoinKeyIn(bytes, sheet.keys));
  const { reviewPsbt } = await import("../../features/cosigner/client/psbt-review.ts");
  return (given) => reviewPsbt(sheet, Buffer.isBuffer(given) ? given : (given.psbt ?? ""), key);
}

/** Checks the flags and files first, so that a mistake in them leaves no coins reserved. */
async function prepare(options: Options) {
  const sheet = await openSheet(options.sheet);
  const [expected, review] = [
    await expectedPaymentsIn(options, sheet),
    await reviewerOf(sheet, options.key),
  ];
  const maxFee =
    options.maxFee === undefined ? DEFAULT_MAX_FEE : amountIn("--max-fee", options.maxFee);
  async function sign(what: string, given: Buffer | SpendView): ReturnType<Review["sign"]> {
    const { effects, notes = [], sign } = await using(what, () => review(given));
    console.error([...describeEffects(effects), ...notes].join("\n"));
    requireFeeWithin(effects, maxFee);
    if (options.yes || expected.length > 0) requireMatch(effects, expected);
    await confirm(options.yes);
    return sign();
  }
  return { sheet, expected, sign };
}

export async function send(command: Command, options: Options): Promise<void> {
  const { sheet, expected, sign } = await prepare(options);
  const tower = towerOf(command);
  const { spend, key } = await placeOrder(tower, sheet, expected, options);
  if (spend.state !== "unsigned") return report(tower, spend);
  const signed = await sign("the tower's transaction", spend).catch(async (error: unknown) => {
    await Promise.allSettled([tower.call("POST", `spends/${spend.id}/cancel`, {})]);
    throw error;
  });
  console.error(
    `This is spend ${spend.id}. If no answer comes, it may still be sent: retry only with --idempotency-key ${key}`,
  );
  await report(tower, await tower.call<SpendView>("POST", `spends/${spend.id}/sign`, signed));
}

export async function sign(
  command: Command,
  file: string | undefined,
  options: Options & { spend?: string; out?: string; asOwner?: boolean },
): Promise<void> {
  const id = numberIn("--spend", options.spend);
  if ((file === undefined) === (id === undefined))
    throw new SetupError("Give either a file or --spend.");
  const { sign } = await prepare(options);
  if (file !== undefined)
    return output(options.out, Object.values(await sign(file, readFile(file))).join(""));
  const tower = towerOf(command);
  const spend = await tower.call<SpendView>("GET", `spends/${id}`);
  if (spend.state !== "unsigned") return report(tower, spend);
  await requireOwnSpend(tower, spend, options.asOwner ?? options.yes);
  await report(
    tower,
    await tower.call<SpendView>(
      "POST",
      `spends/${id}/sign`,
      await sign("the tower's transaction", spend),
    ),
  );
}
