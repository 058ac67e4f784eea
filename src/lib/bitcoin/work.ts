import type { Header } from "./block.ts";
import { MalformedError } from "./bytes.ts";
import type { Network } from "./networks.ts";

const RETARGET_INTERVAL = 2016;

/** Expands compact `bits`. A negative target comes out as zero, which no hash meets. */
function targetOf(bits: number): bigint {
  if (bits & 0x00800000) return 0n;
  return BigInt(bits & 0x007fffff) << BigInt(8 * ((bits >>> 24) - 3));
}

/** The expected number of hashes to find a block. On a network without proof of work, it is 1. */
export function workOf(network: Pick<Network, "consensus">, bits: number): bigint {
  return network.consensus ? 2n ** 256n / (targetOf(bits) + 1n) : 1n;
}

/** Throws unless the header's hash meets its target, and the network allows that target. */
export function checkProofOfWork(network: Network, header: Header): void {
  if (!network.consensus) return;
  const target = targetOf(header.bits);
  if (target > targetOf(network.consensus.easiestBits) || BigInt(`0x${header.hash}`) > target) {
    throw new MalformedError("it lacks proof of work");
  }
}

/** Throws if a block is easier than its parent permits, which would make forging cheap. */
export function checkDifficulty(
  network: Pick<Network, "consensus">,
  bits: number,
  parent: { bits: number; height: number },
): void {
  if (!network.consensus?.steadyDifficulty) return;
  const retargets = (parent.height + 1) % RETARGET_INTERVAL === 0;
  const allowed = retargets ? targetOf(bits) <= 4n * targetOf(parent.bits) : bits === parent.bits;
  if (!allowed) throw new MalformedError("its proof of work is not at the chain's difficulty");
}
