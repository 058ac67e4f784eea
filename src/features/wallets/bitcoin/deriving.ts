// A key takes a few milliseconds to derive, and a wallet may have thousands.
import { yieldIfBusy } from "../../../lib/batches.ts";
import { MalformedError, sha256d } from "../../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";

const OP_RETURN = 0x6a;

export interface Derivation {
  network: string;
  addresses: { descriptor: string; position: number }[];
  /**
   * A descriptor can fail at one position, where two of its keys are the same. That must not stop a
   * wallet that is watched already, so then the position gets a script that no wallet has.
   */
  lenient: boolean;
}

/** The script that a descriptor spells out, where it needs no key. */
export function rawScriptOf(descriptor: string): Buffer | undefined {
  const raw = /^raw\(((?:[0-9a-f]{2})+)\)$/i.exec(descriptor)?.[1];
  return raw === undefined ? undefined : Buffer.from(raw, "hex");
}

async function scriptAt(descriptor: string, network: string, position: number): Promise<Buffer> {
  if (descriptor.startsWith("bitgo(")) {
    return (await import("../../../lib/bitcoin/two-of-three.ts")).scriptOfBranch(
      descriptor,
      position,
    );
  }
  const raw = rawScriptOf(descriptor);
  if (raw) return raw;
  const descriptors = await import("../../../lib/bitcoin/descriptors.ts");
  return descriptors.scriptAt(descriptor, network as NetworkName, position);
}

/** The scripts, in hex. */
export async function deriveScripts({
  network,
  addresses,
  lenient,
}: Derivation): Promise<string[]> {
  const scripts: string[] = [];
  for (const { descriptor, position } of addresses) {
    const script = await scriptAt(descriptor, network, position).catch((error: unknown) => {
      if (!lenient || !(error instanceof MalformedError)) throw error;
      const unique = sha256d(Buffer.from(`${descriptor} ${position}`));
      return Buffer.concat([Buffer.of(OP_RETURN, 32), unique]);
    });
    scripts.push(script.toString("hex"));
    await yieldIfBusy();
  }
  return scripts;
}

export const DERIVE_SCRIPTS = { url: import.meta.url, work: deriveScripts };
