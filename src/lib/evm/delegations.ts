import { setImmediate } from "node:timers/promises";
import { hexToBytes, keccak256, numberToBytes } from "viem";
import { hashAuthorization } from "viem/utils";
import type { Hex } from "./addresses.ts";
import type { Authorization } from "./blocks.ts";

/** `owner` lets the code at `contract` act as the account. The zero address ends that. */
export interface Delegation {
  owner: Hex;
  contract: Hex;
}

/** Recovers the signers of EIP-7702 authorizations. Any transaction may include them, valid or not. */
export async function delegationsIn(
  authorizations: Authorization[],
  chain: number,
): Promise<Delegation[]> {
  const delegations: Delegation[] = [];
  for (const { chainId, address, nonce, yParity, r, s } of authorizations) {
    if (
      (chainId !== 0n && chainId !== BigInt(chain)) ||
      nonce > Number.MAX_SAFE_INTEGER ||
      yParity > 1n
    )
      continue;
    const { recover } = await import("tiny-secp256k1");
    const digest = hexToBytes(
      hashAuthorization({ chainId: Number(chainId), address, nonce: Number(nonce) }),
    );
    const signature = Buffer.concat([r, s].map((half) => numberToBytes(half, { size: 32 })));
    await setImmediate();
    try {
      const key = recover(digest, signature, yParity ? 1 : 0, false);
      if (key)
        delegations.push({
          owner: `0x${keccak256(key.subarray(1)).slice(-40)}`,
          contract: address,
        });
    } catch {
      // The signature is invalid, so the chain ignored this authorization too.
    }
  }
  return delegations;
}
