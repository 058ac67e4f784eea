// Runs on a thread: a backup can have megabytes, and each of its descriptors is derived once.
import type { WalletExport } from "../../../lib/bitcoin/exports/index.ts";

export async function readWalletExport(given: string): Promise<WalletExport> {
  return (await import("../../../lib/bitcoin/exports/index.ts")).readExport(given);
}

export const READ_EXPORT = { url: import.meta.url, work: readWalletExport };
