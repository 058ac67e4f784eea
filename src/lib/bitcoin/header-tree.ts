import { DAY, HOUR, MINUTE, type Millis, SECOND } from "../clock.ts";
import { type Header, minedAt, parseHeader } from "./block.ts";
import { type Hash, MalformedError } from "./bytes.ts";
import type { Network } from "./networks.ts";
import { checkDifficulty, checkProofOfWork, RETARGET_INTERVAL, retarget, workOf } from "./work.ts";

/** A header's time must be after the median of this many before it, and at most this far ahead. */
const MEDIAN_OF = 11;
const FUTURE: Millis = 2 * HOUR;

/** As in Bitcoin Core, a chain whose tip is older than this is still being downloaded. */
const STALE_TIP: Millis = DAY;

/** Since the checkpoint, a chain must show this share of the work that its pace then would give. */
const LEAST_WORK_SHARE = 8n;

/** Past `most` headers, only the newest `kept` of one chain stay. A year has 52,560. */
const SIZE = { most: 120_000, kept: 80_000 };

export interface LinkedHeader extends Header {
  height: number;
  time: Millis;
  /** Since the checkpoint. */
  work: bigint;
  parent: LinkedHeader | undefined;
  /** The 80 bytes as a string, which takes a third of a Buffer's memory. */
  bytes: string;
}

/** The headers since a checkpoint, on every branch, checked by the rules that need no transactions. */
export class HeaderTree {
  readonly checkpoint: LinkedHeader;
  readonly #network: Pick<Network, "consensus">;
  readonly #headers = new Map<Hash, LinkedHeader>();

  /** Without `header`, only the checkpoint's hash is known, as for a regtest chain's first block. */
  constructor(
    network: Pick<Network, "consensus">,
    { hash, height, header }: { hash: Hash; height: number; header?: Buffer },
  ) {
    const facts = header ? factsOf(header) : { hash, previous: "", bits: 0, time: 0, bytes: "" };
    this.#network = network;
    this.checkpoint = { ...facts, height, work: 0n, parent: undefined };
    this.#headers.set(hash, this.checkpoint);
  }

  find(hash: Hash): LinkedHeader | undefined {
    return this.#headers.get(hash);
  }

  /** Undefined if its parent is unknown. Throws `MalformedError` if it breaks a rule. */
  add(bytes: Buffer, now: Millis): LinkedHeader | undefined {
    const facts = factsOf(bytes);
    const [known, parent] = [this.find(facts.hash), this.find(facts.previous)];
    if (known || !parent) return known;
    if (this.#network.consensus) this.#check(facts, parent, now);
    const work = parent.work + workOf(this.#network, facts.bits);
    const header = { ...facts, height: parent.height + 1, work, parent };
    this.#headers.set(header.hash, header);
    return header;
  }

  /** Bounds the tree, by forgetting side branches and the oldest headers. */
  prune(best: LinkedHeader): void {
    if (this.#headers.size <= SIZE.most) return;
    this.#headers.clear();
    for (let at: LinkedHeader | undefined = best; at; at = at.parent) {
      this.#headers.set(at.hash, at);
      if (this.#headers.size === SIZE.kept) at.parent = undefined;
    }
  }

  /**
   * Whether a tip can be the network's. Someone who controls all our peers could lower the difficulty
   * of a chain of their own, but it would then lack the work that the time since the checkpoint
   * calls for.
   */
  hasMinimumWork(tip: LinkedHeader, now: Millis): boolean {
    const { consensus } = this.#network;
    if (!consensus) return true;
    if (now - tip.time > STALE_TIP) return false;
    if (!consensus.steadyDifficulty) return true;
    const blocks = BigInt(Math.floor((now - this.checkpoint.time) / (10 * MINUTE)));
    return tip.work * LEAST_WORK_SHARE >= blocks * workOf(this.#network, this.checkpoint.bits);
  }

  #check(header: Header & { time: Millis }, parent: LinkedHeader, now: Millis): void {
    const network = this.#network;
    checkProofOfWork(network, header);
    checkDifficulty(network, header.bits, parent);
    const height = parent.height + 1;
    const retargets = network.consensus?.steadyDifficulty && height % RETARGET_INTERVAL === 0;
    // The first period began before the checkpoint, so there only the factor of four is checked.
    const first = retargets && ancestorAt(parent, height - RETARGET_INTERVAL);
    if (
      first &&
      header.bits !== retarget(network, parent.bits, (parent.time - first.time) / SECOND)
    )
      throw new MalformedError("its proof of work is not at the chain's difficulty");
    if (header.time <= medianTimeAt(parent)) throw new MalformedError("its time is too early");
    if (header.time > now + FUTURE)
      throw new MalformedError("its time is in the future, or this machine's clock is wrong");
  }
}

export function ancestorAt(tip: LinkedHeader, height: number): LinkedHeader | undefined {
  let at: LinkedHeader | undefined = tip;
  while (at && at.height > height) at = at.parent;
  return at?.height === height ? at : undefined;
}

/** Hashes from `tip` down, ever further apart, by which a peer finds where its chain leaves ours. */
export function locatorOf(tip: LinkedHeader): Hash[] {
  const hashes: Hash[] = [];
  let [next, stride] = [tip.height, 1];
  for (let at: LinkedHeader | undefined = tip; at; at = at.parent) {
    if (at.height !== next && at.parent) continue;
    if (hashes.push(at.hash) > 10) stride *= 2;
    next -= stride;
  }
  return hashes;
}

function factsOf(bytes: Buffer): Header & Pick<LinkedHeader, "time" | "bytes"> {
  return { ...parseHeader(bytes), time: minedAt(bytes), bytes: bytes.toString("latin1") };
}

/** Zero just after the checkpoint, where too few headers are known. */
function medianTimeAt(tip: LinkedHeader): Millis {
  const times: Millis[] = [];
  for (let at: LinkedHeader | undefined = tip; at && times.length < MEDIAN_OF; at = at.parent)
    times.push(at.time);
  if (times.length < MEDIAN_OF) return 0;
  return times.sort((a, b) => a - b)[Math.floor(MEDIAN_OF / 2)] as Millis;
}
