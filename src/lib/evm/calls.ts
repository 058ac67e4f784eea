import { type AbiFunction, decodeAbiParameters, parseAbi, toFunctionSelector } from "viem";
import type { Hex } from "./addresses.ts";

export interface Call {
  name: string;
  args: readonly unknown[];
}

/**
 * Reads calls to these functions, and gives undefined for any other. viem's own reader would hash
 * every signature for each call, and build an error for each that it does not know.
 */
export function callReader(signatures: string[]): (data: Hex) => Call | undefined {
  const functions = parseAbi(signatures) as AbiFunction[];
  const bySelector = new Map<string, AbiFunction>(
    functions.map((one) => [toFunctionSelector(one), one]),
  );
  return (data) => {
    const known = bySelector.get(data.slice(0, 10));
    try {
      return (
        known && {
          name: known.name,
          args: decodeAbiParameters(known.inputs, `0x${data.slice(10)}`),
        }
      );
    } catch {
      // It only shares the selector.
      return undefined;
    }
  };
}
