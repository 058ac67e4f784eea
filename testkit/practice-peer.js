import { crypto } from "bitcoinjs-lib";
import { ChainServer, practiceTxOf, reversed } from "./chain-server.js";

const MAGIC = Buffer.from("fabfb5da", "hex");
const [NETWORK, WITNESS, RECENT_BLOCKS] = [1n, 8n, 1024n];
const [TX, BLOCK] = [1, 2];

const uint32 = (value) => Buffer.from(Uint32Array.of(value).buffer);
const uint64 = (value) => Buffer.from(BigUint64Array.of(BigInt(value)).buffer);
const hashOf = (bytes) => reversed(bytes).toString("hex");
const wireOf = (hash) => reversed(Buffer.from(hash, "hex"));

function listOf(items) {
  const { length } = items;
  const count = length < 0xfd ? Buffer.of(length) : Buffer.of(0xfd, length & 0xff, length >> 8);
  return Buffer.concat([count, ...items]);
}

function itemsIn(payload, size) {
  const [count, start] = payload[0] < 0xfd ? [payload[0], 1] : [payload.readUInt16LE(1), 3];
  return Array.from({ length: count }, (_, n) =>
    payload.subarray(start + n * size, start + (n + 1) * size),
  );
}

export function frameOf(command, payload = Buffer.of()) {
  const checksum = crypto.hash256(payload).subarray(0, 4);
  const name = Buffer.from(command.padEnd(12, "\0"));
  return Buffer.concat([MAGIC, name, uint32(payload.length), checksum, payload]);
}

/**
 * A regtest node's P2P side. As Bitcoin Core does, it announces only what comes after a peer has
 * connected, never announces a transaction to its sender, and says nothing of one that it refuses.
 */
export class PracticePeer extends ChainServer {
  /** The txids and block hashes that it was asked for, and the transactions that it was sent. */
  asked = [];
  sent = [];
  connections = 0;
  /** The peers that it names in `addr`. */
  knows = [];
  isPruned = false;
  /** Faults. A black hole takes a transaction, relays it to nobody, and announces it back. */
  withholdsBlocks = false;
  tampers = false;
  isBlackHole = false;
  /** An echo announces every txid that it is asked for, and has none of them. */
  echoes = false;
  /** Made-up transactions, which it gives when asked. */
  #forged = new Map();
  #mempool = new Set();
  #leastRate;

  get address() {
    return `${this.host}:${this.port}`;
  }

  get source() {
    return `regtest=p2p:${this.address}`;
  }

  open(socket) {
    this.connections++;
    const session = { socket, has: new Set(), tip: this.chain.tip };
    session.send = (command, payload) => socket.write(frameOf(command, payload));
    let pending = Buffer.of();
    socket.on("data", (chunk) => {
      pending = Buffer.concat([pending, chunk]);
      while (pending.length >= 24 && pending.length >= 24 + pending.readUInt32LE(16)) {
        const end = 24 + pending.readUInt32LE(16);
        const command = pending.toString("latin1", 4, 16).replace(/\0+$/, "");
        if (!this.mute || command === "version")
          this.#receive(session, command, pending.subarray(24, end));
        pending = pending.subarray(end);
      }
    });
    return session;
  }

  publish() {
    const { mempool, tip } = this.chain;
    const fresh = [...mempool.keys()].filter((txid) => !this.#mempool.has(txid));
    const isDearer = this.#leastRate !== this.relay.leastRate;
    [this.#mempool, this.#leastRate] = [new Set(mempool.keys()), this.relay.leastRate];
    for (const session of this.mute ? [] : this.#greeted) {
      if (isDearer) session.send("feefilter", uint64(1000 * this.#leastRate));
      if (session.tip !== tip) session.send("headers", listOf([this.#headerOf(tip)]));
      session.tip = tip;
      this.#announce(
        session,
        fresh.filter((txid) => !session.has.delete(txid)),
      );
    }
  }

  /** Announces a transaction that is on no network. */
  forge(tx) {
    this.#forged.set(tx.txid, tx);
    for (const session of this.#greeted) this.#announce(session, [tx.txid]);
  }

  say(command, payload) {
    for (const { send } of this.#greeted) send(command, payload);
  }

  get #greeted() {
    return [...this.sessions].filter(({ isGreeted }) => isGreeted);
  }

  #announce({ send }, txids) {
    if (txids.length > 0)
      send("inv", listOf(txids.map((txid) => Buffer.concat([uint32(TX), wireOf(txid)]))));
  }

  #headerOf({ raw }) {
    return Buffer.concat([raw.subarray(0, 80), Buffer.of(0)]);
  }

  get #services() {
    return uint64(WITNESS | RECENT_BLOCKS | (this.isPruned ? 0n : NETWORK));
  }

  #receive(session, command, payload) {
    const { send } = session;
    if (command === "version") {
      const fields = [uint32(70_016), this.#services, Buffer.alloc(8 + 26 + 26 + 8 + 1)];
      send("version", Buffer.concat([...fields, uint32(this.chain.height), Buffer.of(1)]));
      send("verack");
    } else if (command === "verack") {
      session.isGreeted = true;
      send("feefilter", uint64(1000 * this.relay.leastRate));
    } else if (command === "ping") send("pong", payload);
    else if (command === "getaddr") send("addr", listOf(this.knows.map((peer) => peer.#entry)));
    else if (command === "getheaders") this.#giveHeaders(session, itemsIn(payload.subarray(4), 32));
    else if (command === "getdata")
      for (const item of itemsIn(payload, 36)) this.#give(session, item);
    else if (command === "tx") this.#take(session, practiceTxOf(payload));
  }

  get #entry() {
    const address = Buffer.of(...Buffer.alloc(10), 0xff, 0xff, ...this.host.split(".").map(Number));
    return Buffer.concat([
      uint32(0),
      this.#services,
      address,
      Buffer.of(this.port >> 8, this.port & 0xff),
    ]);
  }

  #giveHeaders({ send }, locator) {
    const { blocks } = this.chain;
    const named = new Set(locator.map(hashOf));
    const fork = Math.max(
      blocks.findLastIndex(({ hash }) => named.has(hash)),
      0,
    );
    send(
      "headers",
      listOf(blocks.slice(fork + 1, fork + 2001).map((block) => this.#headerOf(block))),
    );
  }

  #give({ send, socket }, item) {
    const hash = hashOf(item.subarray(4));
    this.asked.push(hash);
    if (item[0] !== BLOCK) {
      if (this.echoes) return this.#announce({ send }, [hash]);
      const tx = this.chain.mempool.get(hash) ?? this.#forged.get(hash);
      return tx ? send("tx", tx.raw) : send("notfound", listOf([item]));
    }
    const block = this.chain.block(hash);
    if (this.isPruned && this.chain.blocks.slice(0, -290).includes(block)) return socket.destroy();
    if (!block || this.withholdsBlocks) return;
    const censored = Buffer.concat([
      block.raw.subarray(0, 80),
      Buffer.of(1),
      block.transactions[0].raw,
    ]);
    send("block", this.tampers ? censored : block.raw);
  }

  /** A parent that pays too little is tried again with its child. */
  #take(session, tx) {
    this.sent.push(tx.txid);
    if (this.isBlackHole) return this.forge(tx);
    const isNew = !this.chain.mempool.has(tx.txid);
    const { cheap } = session;
    const isChild =
      cheap && tx.spends.some((spent) => hashOf(spent.subarray(0, 32)) === cheap.txid);
    const family = isChild ? [cheap, tx] : [tx];
    const reason = this.relay.admit(...family);
    if (reason?.includes("fee") && !isChild) session.cheap = tx;
    if (!reason && isNew) for (const { txid } of family) session.has.add(txid);
  }
}
