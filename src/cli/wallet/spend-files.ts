// For signers other than this program: a spend goes out as a file, and comes back signed.
import type { Command } from "commander";
import type { SigningRequest } from "../../features/cosigner/chain-signer.ts";
import type { SpendView } from "../../features/cosigner/index.ts";
import { isNetworkName } from "../../lib/bitcoin/networks.ts";
import { isPsbt, unwrap } from "../../lib/bitcoin/psbt.ts";
import { parseWhole } from "../../lib/bitcoin/transaction.ts";
import { SetupError } from "../../lib/errors.ts";
import { decodeText } from "../../lib/text.ts";
import { numberIn } from "../vault/inputs.ts";
import { confirm, isAttended } from "../vault/terminal.ts";
import { fromFile, openSheet, requireUnused, writeNew } from "./inputs.ts";
import { expectedPaymentsIn, type OrderOptions, placeOrder } from "./orders.ts";
import { report, requireOwnSpend, towerOf } from "./spends.ts";

export interface FileOptions {
  out?: string;
  base64?: boolean;
}

/** A file is binary, as BIP 174 has it and devices expect. Standard output is always text. */
export function saveRequest(
  { psbt, typedData }: SigningRequest,
  { out, base64 }: FileOptions,
): void {
  const text = psbt ?? JSON.stringify(typedData, null, 2);
  if (out === undefined) console.log(text);
  else writeNew(out, psbt && !base64 ? Buffer.from(psbt, "base64") : `${text}\n`);
}

function save(spend: SpendView, options: FileOptions): void {
  if (!spend.psbt && !spend.typedData)
    throw new SetupError(`Spend ${spend.id} is ${spend.state}, so there is nothing to sign.`);
  saveRequest(spend, options);
}

export async function build(
  command: Command,
  options: OrderOptions & FileOptions & { sheet: string; out: string },
): Promise<void> {
  const sheet = await openSheet(options.sheet);
  const expected = await expectedPaymentsIn(options, sheet);
  requireUnused(options.out);
  const tower = towerOf(command);
  const { spend } = await placeOrder(tower, sheet, expected, options);
  console.error(spend.summary.join("\n"));
  console.log(spend.id);
  save(spend, options);
  console.error(`Sign it, then: belfry wallet submit --spend ${spend.id} <the signed file>`);
}

export async function savePsbt(
  command: Command,
  options: FileOptions & { spend: string },
): Promise<void> {
  const id = numberIn("--spend", options.spend);
  save(await towerOf(command).call<SpendView>("GET", `spends/${id}`), options);
}

function isTransaction(bytes: Buffer): boolean {
  try {
    return parseWhole(bytes).spends.length > 0;
  } catch {
    return false;
  }
}

/** Checked here, so that a private key's file that is given by mistake never reaches the tower. */
export function signatureIn(
  file: Buffer,
  network: string,
): { psbt: string } | { signature: string } {
  if (isNetworkName(network)) {
    const bytes = unwrap(file);
    if (isPsbt(bytes)) return { psbt: bytes.toString("base64") };
    if (isTransaction(bytes)) return { psbt: bytes.toString("hex") };
    throw new SetupError("it is not a PSBT, nor a whole transaction");
  }
  const [, signature] = /^\s*"?(?:0x)?([0-9a-f]{130})"?\s*$/i.exec(decodeText(file)) ?? [];
  if (signature) return { signature: `0x${signature}` };
  throw new SetupError("it must hold the signature of the Safe's typedData, in 130 hex digits");
}

export async function submit(
  command: Command,
  file: string,
  options: { spend: string; asOwner?: boolean; yes?: boolean },
): Promise<void> {
  const [tower, path] = [towerOf(command), `spends/${numberIn("--spend", options.spend)}`];
  const spend = await tower.call<SpendView>("GET", path);
  const signed = await fromFile(file, (bytes) => signatureIn(bytes, spend.network));
  if (spend.state !== "unsigned") return report(tower, spend);
  await requireOwnSpend(tower, spend, options.asOwner);
  if (isAttended(options.yes)) {
    console.error(
      [...spend.summary, "If the rules allow it, Belfry signs and sends it."].join("\n"),
    );
    await confirm(false);
  }
  await report(tower, await tower.call<SpendView>("POST", `${path}/sign`, signed));
}
