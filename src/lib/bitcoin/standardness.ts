// Bitcoin Core's relay policy, as far as a transaction shows it without the coins that it spends.
import type { Anchor } from "./anchors.ts";
import { rateOf } from "./fees.ts";
import type { Output, WholeTx } from "./transaction.ts";

export const TRUC = 3;

/** In sat/vB: the least that any node relays. */
export const LEAST_RATE = 0.1;

const DUST_RATE = 3;
const MOST_VSIZE = { usual: 100_000, truc: 10_000 };

/** Without its witnesses. At 64 bytes, a transaction could pass for a node of a merkle tree. */
const LEAST_SIZE = 65;

const OP_RETURN = 0x6a;

/** P2PKH, P2SH and P2PK, in hex. */
const LEGACY = /^(76a914.{40}88ac|a914.{40}87|(21.{66}|41.{130})ac)$/;

function isWitnessProgram(script: Buffer): boolean {
  const [version = -1, length = 0] = script;
  if (length !== script.length - 2) return false;
  if (version === 0) return length === 20 || length === 32;
  return version >= 0x51 && version <= 0x60 && length >= 2 && length <= 40;
}

/** Whether an output is worth less than it costs to make and to spend, at the dust rate. */
export function isDust({ sats, script }: Output): boolean {
  if (script[0] === OP_RETURN) return false;
  return sats < DUST_RATE * (9 + script.length + (isWitnessProgram(script) ? 67 : 148));
}

const isStandard = ({ script }: Output): boolean =>
  isWitnessProgram(script) || script[0] === OP_RETURN || LEGACY.test(script.toString("hex"));

/** Why no node would relay it, even with a child. Completes "It …". */
export function relayFault(
  transaction: WholeTx & { fee: bigint; anchor: Anchor | undefined },
): string | undefined {
  const { version, vsize, raw, outputs, fee, anchor } = transaction;
  if (version < 1 || version > TRUC) return `has version ${version}, which no node relays`;
  const most = MOST_VSIZE[version === TRUC ? "truc" : "usual"];
  if (vsize > most)
    return `has ${vsize} vB, and nodes relay at most ${most} for version ${version}`;
  if ((4 * vsize - raw.length) / 3 < LEAST_SIZE) return "is too small for any node to relay";
  if (!outputs.every(isStandard)) return "pays a nonstandard script, which no node relays";
  const dust = outputs.filter(isDust);
  if (dust.some((output) => output !== outputs[anchor?.vout ?? -1]))
    return "has a dust output, which no node relays";
  if (anchor && dust.length > 0 && fee > 0n)
    return `pays a fee and has a ${anchor.sats}-sat anchor, which nodes refuse as dust`;
  if (!anchor && rateOf(transaction) < LEAST_RATE)
    return "pays less than the minimum relay fee, and has no anchor for a child to pay for it";
  return undefined;
}
