// The ways in which a descriptor's coins can be spent, told apart by the timelocks that they wait for.
import { MalformedError } from "./bytes.ts";

/** The operands of `older` and `after`. Zero is no lock. */
export interface Locks {
  older: number;
  after: number;
}

/** Every way to spend that waits for the same locks. */
export interface SpendingPath extends Locks {
  /** 0 for the primary path. Recovery paths count from 1. */
  number: number;
  /** The fewest signatures that it takes. */
  signatures: number;
  /** Those that can take part: each one's master fingerprint, or else its place in the descriptor. */
  keys: string[];
  /** Which of the descriptors have it. */
  branches: number[];
}

export const NO_LOCKS: Locks = { older: 0, after: 0 };

/** BIP 68: a flag for time, and 16 bits that count blocks or units of 512 seconds. */
const TIME_FLAG = 1 << 22;
const VALUE_MASK = 0xffff;
const SECONDS_PER_UNIT = 512;

/** From here on, a lock time is in seconds since 1970. */
const FIRST_TIME = 500_000_000;

/** BIP 341's point with no known private key. Liana wraps it in an xpub. */
const UNSPENDABLE = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";

/** Real wallets have a handful. */
const MOST_PATHS = 200;

export const isRelativeTime = (older: number): boolean => (older & TIME_FLAG) !== 0;
export const isAbsoluteTime = (after: number): boolean => after >= FIRST_TIME;

/** Drops the bits that consensus ignores. */
export function olderOf(operand: number): number {
  return operand & VALUE_MASK ? operand & (TIME_FLAG | VALUE_MASK) : 0;
}

/** In blocks, or in seconds if `isRelativeTime`. */
export function lengthOf(older: number): number {
  return (older & VALUE_MASK) * (isRelativeTime(older) ? SECONDS_PER_UNIT : 1);
}

/** As a descriptor has them, such as `older(10)`. Empty without any. */
export function nameOfLocks({ older, after }: Locks): string {
  return [older && `older(${older})`, after && `after(${after})`].filter(Boolean).join(" and ");
}

/** Undefined where they mix blocks and time, which no one input can satisfy. */
export function bothLocks(a: Locks, b: Locks): Locks | undefined {
  if (a.older && b.older && isRelativeTime(a.older) !== isRelativeTime(b.older)) return undefined;
  if (a.after && b.after && isAbsoluteTime(a.after) !== isAbsoluteTime(b.after)) return undefined;
  return { older: Math.max(a.older, b.older), after: Math.max(a.after, b.after) };
}

/** Whether whatever satisfies `given` satisfies `needed` too. */
export function covers(given: Locks, needed: Locks): boolean {
  const both = bothLocks(given, needed);
  return both?.older === given.older && both.after === given.after;
}

/** A fragment with its arguments, or a key or a number. A taproot branch is named `{`. */
interface Expression {
  name: string;
  args: Expression[];
}

function parse(descriptor: string): Expression {
  const open: Expression[] = [{ name: "", args: [] }];
  for (const [, word = "", mark] of descriptor.replace(/#.*/, "").matchAll(/([^(){},]*)(.?)/g)) {
    const opens = mark === "(" || mark === "{";
    // Wrappers such as `v:` change how a fragment is written, and not what it takes to satisfy it.
    const node = { name: mark === "{" ? mark : word.replace(/^[a-z]+:/, ""), args: [] };
    if (word || opens) open.at(-1)?.args.push(node);
    if (opens) open.push(node);
    if (mark === ")" || mark === "}") open.pop();
  }
  const root = open[0]?.args[0];
  if (open.length !== 1 || !root) throw new MalformedError("its brackets do not match");
  return root;
}

interface Way extends Locks {
  signatures: number;
  keys: string[];
}

const FREE: Way = { ...NO_LOCKS, signatures: 0, keys: [] };

/** Merges those that have the same locks, so that a threshold's combinations never pile up. */
function anyOf(...choices: Way[][]): Way[] {
  const merged = new Map<string, Way>();
  for (const way of choices.flat()) {
    const same = merged.get(nameOfLocks(way)) ?? way;
    const signatures = Math.min(same.signatures, way.signatures);
    const keys = [...new Set([...same.keys, ...way.keys])];
    merged.set(nameOfLocks(way), { ...way, signatures, keys });
  }
  if (merged.size > MOST_PATHS)
    throw new MalformedError(`it has more than ${MOST_PATHS} combinations of timelocks`);
  return [...merged.values()];
}

function allOf(first: Way[], second: Way[]): Way[] {
  const pairs = first.map((a) =>
    second.flatMap((b) => {
      const locks = bothLocks(a, b);
      const signatures = a.signatures + b.signatures;
      return locks ? { ...locks, signatures, keys: [...a.keys, ...b.keys] } : [];
    }),
  );
  return anyOf(...pairs);
}

function someOf(count: number, choices: Way[][]): Way[] {
  // By how many of the choices so far are satisfied.
  let ways: Way[][] = [[FREE]];
  for (const choice of choices) {
    const before = ways;
    ways = Array.from({ length: Math.min(before.length, count) + 1 }, (_, n) =>
      anyOf(before[n] ?? [], allOf(before[n - 1] ?? [], choice)),
    );
  }
  return ways[count] ?? [];
}

async function isUnspendable(key: string): Promise<boolean> {
  const xpub = /[xt]pub\w+/.exec(key)?.[0];
  if (!xpub) return key.toLowerCase().endsWith(UNSPENDABLE);
  const { base58 } = await import("@scure/base");
  return Buffer.from(base58.decode(xpub)).toString("hex", 46, 78) === UNSPENDABLE;
}

async function waysIn(descriptor: string): Promise<Way[]> {
  const root = parse(descriptor);
  const internalKey = root.name === "tr" ? root.args[0] : undefined;
  const hasNoKeyPath = internalKey !== undefined && (await isUnspendable(internalKey.name));
  const places = new Map<string, number>();

  function signedBy(signatures: number, signers: Expression[]): Way[] {
    const keys = signers.map(({ name }) => {
      const key = name.replace(/\/.*/, "");
      places.set(key, places.get(key) ?? places.size + 1);
      return /^\[([0-9a-f]{8})/i.exec(name)?.[1]?.toLowerCase() ?? `key ${places.get(key)}`;
    });
    return [{ ...NO_LOCKS, signatures, keys }];
  }

  function waysOf({ name, args }: Expression): Way[] {
    const [number, rest] = [Number(args[0]?.name), args.slice(1)];
    if (/^(pk|pkh|pk_k|pk_h)$/.test(name)) return signedBy(1, args);
    if (/^(sorted)?multi(_a)?$/.test(name)) return signedBy(number, rest);
    if (/^(1|sha256|hash256|ripemd160|hash160)$/.test(name)) return [FREE];
    if (name === "0") return [];
    if (name === "older") return [{ ...FREE, older: olderOf(number) }];
    if (name === "after") return [{ ...FREE, after: number }];
    if (name === "thresh") return someOf(number, rest.map(waysOf));
    if (name === "tr")
      return anyOf(hasNoKeyPath ? [] : signedBy(1, args.slice(0, 1)), ...rest.map(waysOf));
    const [x = [], y = [], z = []] = args.map(waysOf);
    if (/^(sh|wsh|\{|or_[bcdi])$/.test(name)) return anyOf(x, y);
    if (/^(and_[vbn]|andor)$/.test(name)) return anyOf(allOf(x, y), z);
    throw new MalformedError("it has a fragment that is not miniscript");
  }
  return waysOf(root);
}

export const hasTimelock = (descriptor: string): boolean => /\b(older|after)\(/.test(descriptor);

const roughSeconds = (older: number): number => lengthOf(older) * (isRelativeTime(older) ? 1 : 600);

/**
 * The paths of a wallet's descriptors, the primary one first, or none if nothing is timelocked. The
 * primary path is the one that is open whenever any other is: usually the one without a lock.
 */
export async function spendingPathsOf(descriptors: string[]): Promise<SpendingPath[]> {
  const byBranch: Way[][] = [];
  for (const one of descriptors) byBranch.push(hasTimelock(one) ? await waysIn(one) : []);
  const ways = anyOf(...byBranch).sort(
    (a, b) => a.after - b.after || roughSeconds(a.older) - roughSeconds(b.older),
  );
  const [first = FREE] = ways;
  if (!ways.some(nameOfLocks)) return [];
  const hasPrimary = ways.every((way) => covers(way, first));
  return ways.map((way, n) => ({
    ...way,
    number: hasPrimary ? n : n + 1,
    branches: byBranch.flatMap((own, branch) =>
      own.some((one) => nameOfLocks(one) === nameOfLocks(way)) ? branch : [],
    ),
  }));
}
