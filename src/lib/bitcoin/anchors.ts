import { hash } from "node:crypto";
import type { Output } from "./transaction.ts";

const OP_TRUE = Buffer.of(0x51);

export const PAY_TO_ANCHOR = Buffer.from("51024e73", "hex");

/** The anchor of python-vaults: P2WSH of OP_TRUE, which nodes without P2A also relay. */
export const PAY_TO_TRUE = Buffer.concat([Buffer.of(0, 32), hash("sha256", OP_TRUE, "buffer")]);

/** An anyone-can-spend output above this is somebody's money, and not ours to spend on fees. */
const MAX_ANCHOR_SATS = 10_000n;

/** An output that anyone can spend, so that a child can pay for its transaction. */
export interface Anchor extends Output {
  vout: number;
  witness: Buffer[];
}

export function anchorOf(outputs: Output[]): Anchor | undefined {
  for (const [vout, { sats, script }] of outputs.entries()) {
    if (sats > MAX_ANCHOR_SATS || !outputs.some((other) => other.sats > sats)) continue;
    if (script.equals(PAY_TO_ANCHOR)) return { vout, sats, script, witness: [] };
    if (script.equals(PAY_TO_TRUE)) return { vout, sats, script, witness: [OP_TRUE] };
  }
  return undefined;
}
