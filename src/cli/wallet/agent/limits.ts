// The agent's own limits. They are all that stands between a stolen tower and the user's coins, so
// none has a default, and whatever they do not name is declined.
import { costOf, type Effects, formatAmount } from "../../../features/cosigner/effects.ts";
import { readScreeningList } from "../../../features/cosigner/payees.ts";
import type { RecoverySheet } from "../../../features/cosigner/recovery-sheet.ts";
import { HOUR, type Millis } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import { counted, decodeText, oneLine } from "../../../lib/text.ts";
import { amountIn, numberIn } from "../../vault/inputs.ts";
import { evmAddressIn, fromFile } from "../inputs.ts";
import { weiIn } from "../orders.ts";

export interface LimitOptions {
  maxSpend: string[];
  maxTotal: string[];
  window: string;
  maxFee?: string;
  payees?: string;
  anyPayee?: boolean;
}

export interface Limits {
  /** By asset, over all wallets together. Fees count. */
  assets: Map<string, { perSpend: bigint; perWindow: bigint }>;
  window: Millis;
  maxFee: bigint;
  /** In the form that `payeeOf` returns. */
  payees: Set<string> | "any";
}

function amountsIn(flag: string, given: string[], sheets: RecoverySheet[]): Map<string, bigint> {
  const amounts = new Map<string, bigint>();
  for (const text of given) {
    const [, network, token, amount] = /^([^:=]+)(?::([^=]+))?=(.+)$/.exec(text.trim()) ?? [];
    if (!amount)
      throw new SetupError(`Bad ${flag}: give <network>=<amount>, or <network>:<token>=<amount>.`);
    const sheet = sheets.find((one) => one.network === network);
    if (!sheet) throw new SetupError(`Bad ${flag}: no --sheet is for ${oneLine(network ?? "")}.`);
    if (token && sheet.kind !== "safe")
      throw new SetupError(`Bad ${flag}: ${network} has no tokens.`);
    const asset = token ? `${network}:${evmAddressIn(flag, token)}` : sheet.network;
    if (amounts.has(asset)) throw new SetupError(`Bad ${flag}: it names ${asset} twice.`);
    const isSafe = sheet.kind === "safe";
    amounts.set(
      asset,
      isSafe ? BigInt(weiIn(flag, amount, Boolean(token))) : amountIn(flag, amount),
    );
  }
  return amounts;
}

export async function readLimits(options: LimitOptions, sheets: RecoverySheet[]): Promise<Limits> {
  const spends = amountsIn("--max-spend", options.maxSpend, sheets);
  const totals = amountsIn("--max-total", options.maxTotal, sheets);
  const assets: Limits["assets"] = new Map();
  for (const asset of new Set([...spends.keys(), ...totals.keys()])) {
    const [perSpend, perWindow] = [spends.get(asset), totals.get(asset)];
    if (perSpend === undefined || perWindow === undefined)
      throw new SetupError(`Give both --max-spend and --max-total for ${asset}.`);
    assets.set(asset, { perSpend, perWindow });
  }
  const hours = numberIn("--window", options.window);
  if (!hours) throw new SetupError("Bad --window: it must be 1 hour or more.");
  if (options.maxFee === undefined && sheets.some(({ kind }) => kind === "bitcoin"))
    throw new SetupError("Give --max-fee, the highest fee of one Bitcoin payment.");
  if ((options.payees === undefined) === !options.anyPayee)
    throw new SetupError("Give either --payees <file> or --any-payee.");
  return {
    assets,
    window: hours * HOUR,
    maxFee: amountIn("--max-fee", options.maxFee ?? "0"),
    payees:
      options.payees === undefined
        ? "any"
        : await fromFile(options.payees, (bytes) => readScreeningList(decodeText(bytes))),
  };
}

/** The reason to decline a transaction, whatever was signed before. */
export function objectionTo(effects: Effects, limits: Limits): string | undefined {
  const { payments, fee, oddities } = effects;
  if (oddities.length > 0) return `it does more than pay. ${oddities.join(" ")}`;
  if (payments.every(({ amount }) => amount === "0")) return "it pays nobody.";
  for (const { asset, to, payee, allowance } of payments) {
    if (allowance) return `it gives ${to} an allowance.`;
    if (limits.payees !== "any" && !limits.payees.has(payee)) return `${to} is not in --payees.`;
    const [most, cost] = [limits.assets.get(asset.id)?.perSpend, costOf(effects, asset.id)];
    if (most === undefined) return `no --max-spend names ${asset.id}.`;
    const shown = (amount: bigint): string => formatAmount({ asset, amount: String(amount) });
    if (cost > most) return `it costs ${shown(cost)}, and --max-spend is ${shown(most)}.`;
  }
  if (!fee || BigInt(fee.amount) <= limits.maxFee) return undefined;
  return `its fee is ${counted(BigInt(fee.amount), "sat")}, and --max-fee is ${limits.maxFee}.`;
}
