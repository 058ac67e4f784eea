import { readFileSync } from "node:fs";
import { parseHttpUrl } from "../core/chain/sources/kind.ts";
import type { CosignerOptions } from "../features/cosigner/index.ts";
import { reasonOf, SetupError } from "../lib/errors.ts";
import { decodeText } from "../lib/text.ts";
import type { Settings } from "./settings.ts";
import { parseNonEmpty } from "./values.ts";

async function readList(path: string): Promise<Set<string> | Error> {
  const { readScreeningList } = await import("../features/cosigner/payees.ts");
  try {
    return await readScreeningList(decodeText(readFileSync(path)));
  } catch (error) {
    return new Error(`Cannot read the screening list ${path} (${reasonOf(error)}).`);
  }
}

/** Undefined while the co-signer is off. */
export async function readCosigner(settings: Settings): Promise<CosignerOptions | undefined> {
  const mainnet = settings.isOn("cosigner-mainnet");
  const path = settings.value("screening-list", parseNonEmpty);
  const screeningUrl = settings.value("screening-url", parseHttpUrl);
  if (settings.isOn("cosigner"))
    return { mainnet, screeningUrl, screeningList: path ? await readList(path) : undefined };
  const unusedFlag = mainnet
    ? "cosigner-mainnet"
    : path
      ? "screening-list"
      : screeningUrl && "screening-url";
  if (unusedFlag) throw new SetupError(`--${unusedFlag} does nothing without --cosigner.`);
  return undefined;
}
