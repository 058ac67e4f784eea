import { bitcoinKeyIn } from "../../features/cosigner/client/key-files.ts";
import {
  EXPORT_FORMATS,
  exportOf,
  type PrivateKeys,
  SIGNING_FORMATS,
  whyNoExport,
} from "../../features/cosigner/wallet-export.ts";
import { SetupError } from "../../lib/errors.ts";
import { warn } from "../vault/terminal.ts";
import { fromFile, openSheet, writeNew } from "./inputs.ts";

interface Options {
  sheet: string;
  format: string;
  key?: string[];
  out?: string;
}

/** Needs no tower, so a private key never leaves this machine. */
export async function exportWallet(options: Options): Promise<void> {
  const { key: keyFiles = [], out } = options;
  const format = EXPORT_FORMATS.find((one) => one === options.format.trim().toLowerCase());
  if (!format)
    throw new SetupError(`Bad --format: it must be one of ${EXPORT_FORMATS.join(", ")}.`);
  const isSecret = keyFiles.length > 0;
  if (isSecret && !SIGNING_FORMATS.includes(format))
    throw new SetupError(`--key is only for --format ${SIGNING_FORMATS.join(" or ")}.`);
  if (isSecret && out === undefined)
    throw new SetupError("With --key, give --out too: a private key is not printed.");
  const sheet = await openSheet(options.sheet);
  const obstacle = whyNoExport(sheet, format);
  if (obstacle) throw new SetupError(obstacle);

  const secrets: PrivateKeys = {};
  for (const path of keyFiles) {
    const { holder, root } = await fromFile(path, (bytes) => bitcoinKeyIn(bytes, sheet.keys));
    if (secrets[holder]) throw new SetupError(`Two of the files hold the ${holder} key.`);
    secrets[holder] = root;
  }
  const { content } = await exportOf(sheet, format, secrets);
  if (out === undefined) return void process.stdout.write(content);
  writeNew(out, content, isSecret ? 0o600 : undefined);
  if (!isSecret) return;
  warn(
    keyFiles.length > 1
      ? "It holds both of your private keys, unencrypted. Whoever has it can spend without Belfry."
      : "It holds your private key, unencrypted.",
  );
}
