import { OUTPOINT_SIZE } from "../../../lib/bitcoin/transaction.ts";
import { asBuffer } from "../../store/store.ts";
import type { Keys } from "../sources/source.ts";

/** Keys as they are stored: each kind end to end in one blob. */
export interface PackedKeys {
  txids: Uint8Array;
  outpoints: Uint8Array;
}

export function packKeys({ txids, outpoints }: Keys): PackedKeys {
  return { txids: Buffer.from(txids.join(""), "hex"), outpoints: Buffer.concat(outpoints) };
}

export function unpackKeys(packed: PackedKeys): Keys {
  const outpoints = asBuffer(packed.outpoints);
  return {
    txids: asBuffer(packed.txids).toString("hex").match(/.{64}/g) ?? [],
    outpoints: Array.from({ length: outpoints.length / OUTPOINT_SIZE }, (_, n) =>
      outpoints.subarray(n * OUTPOINT_SIZE, (n + 1) * OUTPOINT_SIZE),
    ),
  };
}
