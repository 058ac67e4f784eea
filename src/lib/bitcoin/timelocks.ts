/** BIP 68 counts blocks in 16 bits. Higher bits mean a time, or no lock at all. */
export const MAX_RELATIVE_DELAY = 0xffff;

const ANNEX = 0x50;
const LEAF_VERSION = 0xc0;

/** The script that a witness reveals: its last item, or in taproot the one before the control block. */
export function scriptIn(witness: Buffer[]): Buffer | undefined {
  const items =
    witness.length > 1 && witness.at(-1)?.[0] === ANNEX ? witness.slice(0, -1) : witness;
  const last = items.at(-1);
  const isControl = last && last.length % 32 === 1 && ((last[0] ?? 0) & 0xfe) === LEAF_VERSION;
  return isControl ? items.at(-2) : last;
}

/** A script's relative timelock, if it has exactly one and that counts blocks. */
export async function delayOf(script: Uint8Array): Promise<number | undefined> {
  const { Script, ScriptNum } = await import("@scure/btc-signer");
  try {
    const steps = Script.decode(script);
    const locks = steps.flatMap((step, n) => {
      if (step !== "CHECKSEQUENCEVERIFY") return [];
      const operand = steps[n - 1];
      return operand instanceof Uint8Array ? Number(ScriptNum(5).decode(operand)) : Number(operand);
    });
    const [delay = 0, ...others] = new Set(locks);
    return others.length === 0 && delay >= 1 && delay <= MAX_RELATIVE_DELAY ? delay : undefined;
  } catch {
    return undefined; // The witness item was a key or a signature, not a script.
  }
}
