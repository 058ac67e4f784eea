// Shows that the user's key can sign for a wallet, before it holds any coins.
import type { Command } from "commander";
import type { SigningRequest } from "../../features/cosigner/chain-signer.ts";
import type { Review } from "../../features/cosigner/client/review.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import { SetupError } from "../../lib/errors.ts";
import { fromFile, openSheet } from "./inputs.ts";
import { reviewerOf } from "./signing.ts";
import { type FileOptions, saveRequest, signatureIn } from "./spend-files.ts";
import { towerOf } from "./spends.ts";

/** Made from the sheet, so that a tower cannot pass off a real spend as the test. */
async function testOf(sheet: RecoverySheet): Promise<SigningRequest> {
  if (sheet.kind === "safe") {
    const { safeOf } = await import("../../features/cosigner/client/safe-review.ts");
    const { testMessageOf, typedDataOf } = await import(
      "../../features/cosigner/safe/transaction.ts"
    );
    return { typedData: typedDataOf(safeOf(sheet), testMessageOf(safeOf(sheet))) };
  }
  const { encodeUnsignedPsbt } = await import("../../features/cosigner/bitcoin/psbt.ts");
  const { testSpendOf } = await import("../../features/cosigner/bitcoin/test-spend.ts");
  return { psbt: await encodeUnsignedPsbt(testSpendOf(sheet.keys, sheet.layout)) };
}

async function signedWith(sheet: RecoverySheet, keyFile: string): ReturnType<Review["sign"]> {
  const review = await reviewerOf(sheet, keyFile);
  return (await review(await testOf(sheet))).sign();
}

export async function testSignature(
  command: Command,
  file: string | undefined,
  options: FileOptions & { sheet: string; key?: string },
): Promise<void> {
  const { key, out } = options;
  if ([key, out, file].filter((given) => given !== undefined).length !== 1)
    throw new SetupError("Give one of these: --key, --out, or the signed file.");
  const sheet = await openSheet(options.sheet);
  if (out !== undefined) {
    saveRequest(await testOf(sheet), options);
    console.error(`Sign it, then: belfry wallet test --sheet ${options.sheet} <the signed file>`);
    return;
  }
  const signed = await (key === undefined
    ? fromFile(file as string, (bytes) => signatureIn(bytes, sheet.network))
    : signedWith(sheet, key));
  await towerOf(command).call("POST", `guarded-wallets/${sheet.id}/test-signature`, signed);
  console.log("The signature is right: your key can sign for this wallet. Nothing was sent.");
}
