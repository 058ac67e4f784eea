import { randomUUID } from "node:crypto";
import type { Command } from "commander";
import { bitcoinKeyIn, evmKeyIn } from "../../features/cosigner/client/key-files.ts";
import {
  type ExpectedPayment,
  type Review,
  requireFeeWithin,
  requireMatch,
} from "../../features/cosigner/client/review.ts";
import { describeEffects } from "../../features/cosigner/effects.ts";
import type { SpendView } from "../../features/cosigner/index.ts";
import { payeeOf } from "../../features/cosigner/payees.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import { toUnits } from "../../lib/amounts.ts";
import { SECOND, sleep, systemClock } from "../../lib/clock.ts";
import { SetupError } from "../../lib/errors.ts";
import { decodeText } from "../../lib/text.ts";
import { TowerClient } from "../tower-client.ts";
import { amountIn, numberIn, output, readFile } from "../vault/inputs.ts";
import { confirm } from "../vault/terminal.ts";
import { evmAddressIn, fromFile, openSheet, using } from "./inputs.ts";

const DEFAULT_MAX_FEE = 100_000n;
/** Long, because the tower answers a signed payment only after asking its rules' webhooks. */
const REQUEST_TIMEOUT = 60 * SECOND;
const MAX_POLLS = 20;

interface Options {
  sheet: string;
  key: string;
  to?: string[];
  token?: string;
  maxFee?: string;
  yes?: boolean;
}

function weiIn(text: string, isToken: boolean): string {
  const [, ether] = (!isToken && /^(\d+(?:\.\d{1,18})?)\s*eth$/i.exec(text)) || [];
  if (ether || /^\d{1,78}$/.test(text)) return String(ether ? toUnits(ether, 18) : BigInt(text));
  throw new SetupError(
    `Bad --to: give the amount ${isToken ? "in the token's base units" : "in wei, or such as 0.5eth"}.`,
  );
}

async function expectedPaymentsIn(
  { to = [], token: given }: Options,
  { network, kind }: RecoverySheet,
): Promise<ExpectedPayment[]> {
  if (given && kind !== "safe") throw new SetupError("--token is only for a Safe.");
  const token = given && evmAddressIn("--token", given);
  const expected = to.map(async (text): Promise<ExpectedPayment> => {
    const [address = "", sum, ...more] = text.split("=").map((part) => part.trim());
    if (!sum || more.length > 0)
      throw new SetupError("Bad --to: it must be address=amount, or address=all.");
    const payee = await payeeOf(address, network);
    if (!payee) throw new SetupError(`Bad --to: that is not an address on ${network}.`);
    const amount =
      sum === "all"
        ? sum
        : kind === "safe"
          ? weiIn(sum, Boolean(token))
          : String(amountIn("--to", sum));
    return { address, payee, amount, token: token || undefined };
  });
  return Promise.all(expected);
}

function parsed(bytes: Buffer): unknown {
  try {
    return JSON.parse(decodeText(bytes));
  } catch {
    throw new SetupError("it is not JSON, or is cut short");
  }
}

/** Reads the private key, and returns a function that reviews a file or a spend from the tower. */
async function reviewerOf(
  sheet: RecoverySheet,
  path: string,
): Promise<(given: Buffer | SpendView) => Promise<Review>> {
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

async function report(tower: TowerClient, first: SpendView): Promise<void> {
  let spend = first;
  for (let polls = 0; polls < MAX_POLLS && spend.state === "signed" && !spend.error; polls++) {
    await sleep(systemClock, SECOND / 4);
    spend = await tower.call<SpendView>("GET", `spends/${spend.id}`);
  }
  const { id, state, txHash, approvalId, reasons, error } = spend;
  if (spend.signedAt === null && state !== "waiting")
    throw new SetupError(`Spend ${id} is ${state}. ${error}`);
  if (state === "waiting")
    console.log(
      `Spend ${id} is waiting, as request ${approvalId}.\n${reasons.map(({ rule }) => `  ${rule}`).join("\n")}`,
    );
  else if (state === "signed")
    console.log(
      `Spend ${id} is co-signed but not sent yet, and the tower keeps trying. ${error ?? ""}`.trim(),
    );
  else console.log(`Spend ${id} is ${state}.\nTransaction: ${txHash}`);
}

const towerOf = (command: Command): TowerClient =>
  new TowerClient(command, process.env, { patience: REQUEST_TIMEOUT });

export async function send(
  command: Command,
  options: Options & { feeRate?: string; idempotencyKey?: string },
): Promise<void> {
  const { sheet, expected, sign } = await prepare(options);
  if (expected.length === 0) throw new SetupError("Say whom to pay: --to <address>=<amount>.");
  const recipients = expected.map(({ address, amount, token }) => ({
    address,
    amount,
    asset: token && `${sheet.network}:${token}`,
  }));
  const order = { recipients, feeRate: numberIn("--fee-rate", options.feeRate, { whole: false }) };
  const [tower, key] = [towerOf(command), options.idempotencyKey ?? randomUUID()];
  const headers = { "x-idempotency-key": key };
  const spend = await tower.call<SpendView>(
    "POST",
    `guarded-wallets/${sheet.id}/spends`,
    order,
    headers,
  );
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
  options: Options & { spend?: string; out?: string },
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
  await report(
    tower,
    await tower.call<SpendView>(
      "POST",
      `spends/${id}/sign`,
      await sign("the tower's transaction", spend),
    ),
  );
}
