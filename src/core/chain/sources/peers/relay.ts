import { setTimeout } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import type { Hash } from "../../../../lib/bitcoin/bytes.ts";
import { getData, inventoryOf } from "../../../../lib/bitcoin/p2p.ts";
import { scanTransaction } from "../../../../lib/bitcoin/transaction.ts";
import type { Millis } from "../../../../lib/clock.ts";
import { groupOf } from "./address-book.ts";
import type { Peer } from "./peer.ts";
import type { PeerSet } from "./peer-set.ts";

interface Outgoing {
  txid: Hash;
  raw: Buffer;
  /** The groups of the anonymous peers that have it from us. Their word for it proves nothing. */
  told: Set<string>;
  attempts: number;
}

interface Attempt {
  last: Outgoing;
  senders: Set<Peer>;
  relayed: Set<Hash>;
  finish(): void;
}

export interface RelayParts {
  peers: PeerSet;
  /** How long the network may take to announce a transaction back. */
  patience: Millis;
  /** Where only one peer is configured: a second connection to it, to send on. */
  secondLine: (() => Promise<Peer>) | undefined;
}

/**
 * Broadcasts through peers. No peer says why it refuses a transaction, or even that it does. So one
 * counts as relayed only when a peer that did not get it from us has it. A stranger has to show that
 * by sending it, since we tell it the txid when we ask.
 */
export class Relay {
  readonly #parts: RelayParts;
  readonly #outgoing = new LRUCache<Hash, Outgoing>({ max: 2000 });
  readonly #attempts = new Set<Attempt>();

  constructor(parts: RelayParts) {
    this.#parts = parts;
  }

  /** Sends a transaction, or a parent and its child. Returns the txids that were seen to relay. */
  async send(raws: Buffer[], giveUp: AbortSignal[]): Promise<Set<Hash>> {
    const { peers, patience, secondLine } = this.#parts;
    const all = raws.map((raw) => this.#remember(raw));
    const over = new AbortController();
    const finish = (): void => over.abort();
    const attempt = {
      last: all.at(-1) as Outgoing,
      senders: new Set<Peer>(),
      relayed: new Set<Hash>(),
      finish,
    };
    const line = await secondLine?.();
    this.#attempts.add(attempt);
    for (const signal of giveUp) signal.addEventListener("abort", finish);
    try {
      // One peer may be a black hole, so another is added now and then, until one witness is left.
      const senders = line ? [line] : this.#sendersFor(attempt.last);
      for (const sender of [...senders, undefined]) {
        if (over.signal.aborted || giveUp.some(({ aborted }) => aborted)) break;
        if (sender) this.#push(sender, all, attempt);
        // What is in a peer's mempool already is not announced again.
        const txids = all.map(({ txid }) => txid);
        for (const peer of peers.all)
          if (!attempt.senders.has(peer)) peer.send("getdata", getData("tx", txids).payload);
        await setTimeout(sender ? patience / 3 : patience, undefined, over).catch(() => {});
      }
      return attempt.relayed;
    } finally {
      for (const signal of giveUp) signal.removeEventListener("abort", finish);
      this.#attempts.delete(attempt);
      line?.close();
    }
  }

  /** Returns whether the announcement can be believed as it stands. */
  announcedBy(peer: Peer, txid: Hash): boolean {
    if (!this.#outgoing.has(txid)) return true;
    if (this.#parts.peers.isNamed(peer)) return this.shownBy(peer, txid);
    peer.send("getdata", getData("tx", [txid]).payload);
    return false;
  }

  /** Notes that a peer has a transaction. Returns whether it is ours, and came by another way. */
  shownBy(peer: Peer, txid: Hash): boolean {
    const outgoing = this.#outgoing.peek(txid);
    if (!outgoing) return false;
    if (!this.#parts.peers.isNamed(peer) && outgoing.told.has(groupOf(peer.address))) return false;
    for (const { last, senders, relayed, finish } of this.#attempts) {
      if (senders.has(peer)) continue;
      relayed.add(txid);
      if (last === outgoing) finish();
    }
    return true;
  }

  /** A node asks for a child's parent when the two pay enough only together. */
  serve(peer: Peer, txids: Hash[]): void {
    for (const txid of new Set(txids)) {
      const outgoing = this.#outgoing.peek(txid);
      if (!outgoing) continue;
      outgoing.told.add(groupOf(peer.address));
      peer.send("tx", outgoing.raw);
    }
  }

  #remember(raw: Buffer): Outgoing {
    const { txid } = scanTransaction(raw);
    const outgoing = this.#outgoing.get(txid) ?? {
      txid,
      raw,
      told: new Set<string>(),
      attempts: 0,
    };
    this.#outgoing.set(txid, outgoing);
    return outgoing;
  }

  /** All peers but one that can serve as the witness. Each attempt begins with another. */
  #sendersFor(outgoing: Outgoing): Peer[] {
    const { peers } = this.#parts;
    const prompt = peers.all.filter(({ isSlow }) => !isSlow);
    const usable = prompt.length > 1 ? prompt : peers.all;
    const turn = outgoing.attempts++ % Math.max(usable.length, 1);
    const rotated = [...usable.slice(turn), ...usable.slice(0, turn)];
    const witness = rotated.findLast(
      (peer) => peers.isNamed(peer) || !outgoing.told.has(groupOf(peer.address)),
    );
    // A lone peer can show nothing, but the transaction still has to go.
    return rotated.length > 1 ? rotated.filter((peer) => peer !== witness) : rotated;
  }

  #push(sender: Peer, all: Outgoing[], attempt: Attempt): void {
    attempt.senders.add(sender);
    sender.send("inv", inventoryOf(all.map(({ txid }) => txid)));
    for (const { raw, told } of all) {
      told.add(groupOf(sender.address));
      sender.send("tx", raw);
    }
    // This finds out whether the sender stalls.
    void sender.ask(undefined);
  }
}
