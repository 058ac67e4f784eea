import { hash } from "node:crypto";
import { compactSize, uint32 } from "./bytes.ts";
import type { Output } from "./transaction.ts";

/** All of a transaction that BIP 119 commits to: everything but which coins it spends. */
export interface Template {
  version: number;
  lockTime: number;
  inputs: { sequence: number; scriptSig?: Uint8Array }[];
  outputs: Output[];
}

const sha256 = (parts: Uint8Array[]): Buffer => hash("sha256", Buffer.concat(parts), "buffer");
const sized = (bytes: Uint8Array = Buffer.of()): Uint8Array[] => [compactSize(bytes.length), bytes];

function amount(sats: bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt.asUintN(64, sats));
  return bytes;
}

/** Returns what OP_CHECKTEMPLATEVERIFY expects of a template, by the index of the input. */
export function templateHasher(template: Template): (index: number) => Buffer {
  const { version, lockTime, inputs, outputs } = template;
  const hasScripts = inputs.some(({ scriptSig }) => scriptSig?.length);
  const shared = [
    uint32(version >>> 0),
    uint32(lockTime),
    ...(hasScripts ? [sha256(inputs.flatMap(({ scriptSig }) => sized(scriptSig)))] : []),
    uint32(inputs.length),
    sha256(inputs.map(({ sequence }) => uint32(sequence))),
    uint32(outputs.length),
    sha256(outputs.flatMap(({ sats, script }) => [amount(sats), ...sized(script)])),
  ];
  return (index) => sha256([...shared, uint32(index)]);
}
