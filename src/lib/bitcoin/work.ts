import type { Header } from "./block.ts";
import { MalformedError } from "./bytes.ts";
import type { Network } from "./networks.ts";

export const RETARGET_INTERVAL = 2016;

/** In seconds: two weeks. */
const RETARGET_TIME = RETARGET_INTERVAL * 600;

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
export function checkProofOfWork(network: Pick<Network, "consensus">, header: Header): void {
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

/** The `bits` of a new period, after one whose first and last blocks were `seconds` apart. */
export function retarget(
  network: Pick<Network, "consensus">,
  bits: number,
  seconds: number,
): number {
  const took = Math.min(Math.max(seconds, RETARGET_TIME / 4), RETARGET_TIME * 4);
  const target = (targetOf(bits) * BigInt(took)) / BigInt(RETARGET_TIME);
  const easiest = network.consensus?.easiestBits ?? bits;
  if (target > targetOf(easiest)) return easiest;
  // The mantissa's top bit is a sign, so it counts toward the size.
  const size = Math.ceil((target.toString(2).length + 1) / 8);
  return size * 2 ** 24 + Number(target >> BigInt(8 * (size - 3)));
}
