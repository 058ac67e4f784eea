// Which timelocks an input waited for. Its witness is run through the opcodes that miniscript uses.
import { hash } from "node:crypto";
import { ripemd160 } from "@noble/hashes/legacy.js";
import { Reader, sha256d } from "./bytes.ts";
import { bothLocks, covers, type Locks, NO_LOCKS, nameOfLocks, olderOf } from "./spending-paths.ts";
import { OUTPOINT_SIZE } from "./transaction.ts";

const ANNEX = 0x50;
const FINAL = 0xffffffff;
const DISABLE_FLAG = 0x80000000;

/** How often a script is run, to try its signatures as good and as bad. */
const MOST_RUNS = 256;

/** For each input, the longest locks that its transaction's version, sequence and lock time satisfy. */
export function locksAllowedBy(stripped: Buffer): Locks[] {
  const reader = new Reader(stripped);
  const version = stripped.readUInt32LE(reader.skip(4));
  const lockTime = stripped.readUInt32LE(stripped.length - 4);
  return Array.from({ length: reader.compactSize() }, () => {
    reader.skip(OUTPOINT_SIZE);
    reader.skip(reader.compactSize());
    const sequence = stripped.readUInt32LE(reader.skip(4));
    return {
      older: version >= 2 && sequence < DISABLE_FLAG ? olderOf(sequence) : 0,
      after: sequence === FINAL ? 0 : lockTime,
    };
  });
}

/** Numbers stay numbers on the stack. */
type Item = Buffer | number;
type Step = Uint8Array | number | string;

class ScriptFails extends Error {}

function check(holds: unknown): asserts holds {
  if (!holds) throw new ScriptFails();
}

function numberOf(item: Item): number {
  if (typeof item === "number") return item;
  check(item.length <= 5);
  if (item.length === 0) return 0;
  const [value, sign] = [item.readUIntLE(0, item.length), 2 ** (8 * item.length - 1)];
  return value >= sign ? sign - value : value;
}

function bytesOf(item: Item): Buffer {
  check(typeof item !== "number" || item === 0 || item === 1);
  return typeof item === "number" ? Buffer.alloc(item, 1) : item;
}

function isTrue(item: Item): boolean {
  if (typeof item === "number") return item !== 0;
  return item.some((byte, n) => byte !== 0 && !(byte === 0x80 && n === item.length - 1));
}

const sha256 = (bytes: Buffer): Buffer => hash("sha256", bytes, "buffer");
export const hash160 = (bytes: Buffer): Buffer => Buffer.from(ripemd160(sha256(bytes)));

/** The locks that a script checks. Throws `ScriptFails`. `isGood` judges each signature that is given. */
function run(script: Step[], witness: Buffer[], allowed: Locks, isGood: () => boolean): Locks {
  const [stack, aside, taken]: [Item[], Item[], boolean[]] = [[...witness], [], []];
  let locks = NO_LOCKS;
  function pop(from = stack): Item {
    const item = from.pop();
    check(item !== undefined);
    return item;
  }
  const peek = (): Item => stack[stack.push(pop()) - 1] as Item;
  const number = (): number => numberOf(pop());
  const several = (): Item[] => Array.from({ length: Math.min(number(), 20) }, () => pop());
  const isGiven = (signature: Item): boolean => bytesOf(signature).length > 0;
  function wait(lock: Partial<Locks>): undefined {
    const both = bothLocks(locks, { ...NO_LOCKS, ...lock });
    check(both && covers(allowed, both));
    locks = both;
  }
  /** Each returns what it pushes. */
  const operations: Record<string, () => Item | boolean | undefined> = {
    DUP: peek,
    IFDUP: () => (isTrue(peek()) ? peek() : undefined),
    SWAP: () => stack.splice(-2, 1)[0],
    DROP: () => void pop(),
    TOALTSTACK: () => void aside.push(pop()),
    FROMALTSTACK: () => pop(aside),
    SIZE: () => bytesOf(peek()).length,
    VERIFY: () => void check(isTrue(pop())),
    ADD: () => number() + number(),
    BOOLAND: () => number() * number() !== 0,
    BOOLOR: () => (number() | number()) !== 0,
    "0NOTEQUAL": () => number() !== 0,
    NUMEQUAL: () => number() - number() === 0,
    EQUAL() {
      const [a, b] = [pop(), pop()];
      return Buffer.isBuffer(a) && Buffer.isBuffer(b) ? a.equals(b) : numberOf(a) === numberOf(b);
    },
    SHA256: () => sha256(bytesOf(pop())),
    HASH256: () => sha256d(bytesOf(pop())),
    RIPEMD160: () => Buffer.from(ripemd160(bytesOf(pop()))),
    HASH160: () => hash160(bytesOf(pop())),
    CHECKSIG() {
      pop();
      return isGiven(pop()) && isGood();
    },
    CHECKSIGADD() {
      pop();
      return number() + Number(isGiven(pop()) && isGood());
    },
    CHECKMULTISIG() {
      several();
      const signatures = several();
      pop();
      return signatures.every(isGiven) && isGood();
    },
    CHECKSEQUENCEVERIFY: () => wait({ older: olderOf(numberOf(peek())) }),
    CHECKLOCKTIMEVERIFY: () => wait({ after: numberOf(peek()) }),
  };
  function apply(name: string): void {
    const operation = operations[name];
    if (!operation) {
      check(name.endsWith("VERIFY"));
      apply(name.slice(0, -"VERIFY".length));
    }
    const result = (operation ?? operations.VERIFY)?.();
    if (result !== undefined) stack.push(typeof result === "boolean" ? Number(result) : result);
  }
  for (const step of script) {
    const runs = !taken.includes(false);
    if (step === "IF" || step === "NOTIF") taken.push(runs && isTrue(pop()) === (step === "IF"));
    else if (step === "ELSE") taken.push(!taken.pop());
    else if (step === "ENDIF") taken.pop();
    else if (!runs) continue;
    else if (typeof step === "string") apply(step.replace(/^OP_/, ""));
    else stack.push(typeof step === "number" ? step : Buffer.from(step));
  }
  check(stack.length === 1 && isTrue(pop()));
  return locks;
}

/**
 * The locks that a valid input's witness passes through, or undefined if that is not certain.
 * Signatures are not verified. In taproot one that is given has to be good. In P2WSH a miner may
 * include a bad one to fail a branch, so each is tried both ways, and all runs that succeed must agree.
 * The inputs of one transaction can share a `budget`.
 */
export async function locksUsedBy(
  witness: Buffer[],
  allowed: Locks,
  isTaproot: boolean,
  budget = { runs: MOST_RUNS },
): Promise<Locks | undefined> {
  const hasAnnex = isTaproot && witness.length > 1 && witness.at(-1)?.[0] === ANNEX;
  const items = witness.slice(0, hasAnnex ? -1 : undefined);
  if (isTaproot && items.length === 1) return NO_LOCKS;
  if (isTaproot) items.pop();
  const bytes = items.pop();
  if (!bytes) return undefined;
  const { Script } = await import("@scure/btc-signer");
  let script: Step[];
  try {
    script = Script.decode(bytes);
  } catch {
    return undefined;
  }
  const outcomes = new Map<string, Locks>();
  const guesses: boolean[][] = [[]];
  for (const [runs, guess] of guesses.entries()) {
    if (runs >= MOST_RUNS || budget.runs-- <= 0) return undefined;
    let asked = 0;
    const isGood = (): boolean => {
      if (asked === guess.length) {
        if (!isTaproot) guesses.push([...guess, false]);
        guess.push(true);
      }
      return guess[asked++] as boolean;
    };
    try {
      const locks = run(script, items, allowed, isGood);
      outcomes.set(nameOfLocks(locks), locks);
    } catch (error) {
      if (!(error instanceof ScriptFails)) throw error;
    }
  }
  return outcomes.size === 1 ? [...outcomes.values()][0] : undefined;
}
