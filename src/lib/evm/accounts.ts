import { generatePrivateKey, privateKeyToAddress } from "viem/accounts";
import type { Hex } from "./addresses.ts";

export const addressOfKey = (privateKey: Hex): Hex =>
  privateKeyToAddress(privateKey).toLowerCase() as Hex;

export function newAccount(): { secret: Hex; address: Hex } {
  const secret = generatePrivateKey();
  return { secret, address: addressOfKey(secret) };
}
