import { createHash } from "node:crypto";
import { createInterface } from "node:readline";
import { crypto, Transaction } from "bitcoinjs-lib";
import { ChainServer, practiceTxOf, reversed } from "./chain-server.js";

const sha256 = (data) => createHash("sha256").update(data).digest();
const refusal = (code, message) => Object.assign(new Error(message), { code });

/** ElectrumX forgives a client its whole limit in an hour. */
const FORGIVEN_IN = 3_600_000;

/** ElectrumX, as `electrum-wire.test.ts` holds it to the real one's answers. */
export class ElectrumServer extends ChainServer {
  /** Every request, as `[method, ...params]`. */
  requests = [];
  protocol = "1.6";
  longestHistory = 80_000;
  /** Each request costs 1. Past this, the session ends, and the cost outlives it. */
  costLimit = Number.POSITIVE_INFINITY;
  now = () => performance.now();
  /** While set, notifications are lost. */
  losesNews = false;
  /** Sees each result, and may return another. */
  alter = (_method, result) => result;
  /** Sees each request, and may return a promise that its answer waits for. */
  delay = (_method, _params) => undefined;
  #cost = { spent: 0, at: 0 };
  #seen = "";
  /** Whatever was ever in a block or the mempool: each transaction, and the scripts that it touches. */
  #known = new Map();
  #scriptOfCoin = new Map();
  #txidsOf = new Map();
  /** Each present transaction's height, which is 0 in the mempool. */
  #heights = new Map();

  get source() {
    return `regtest=electrum:tcp://127.0.0.1:${this.port}`;
  }

  open(socket) {
    const session = { socket, statuses: new Map() };
    const lines = createInterface(socket).on("error", () => {});
    lines.on("line", (line) => this.mute || this.#serve(session, line));
    return session;
  }

  publish() {
    const { blocks, mempool, tip } = this.chain;
    const state = `${tip.hash} ${[...mempool.keys()]}`;
    if (state === this.#seen) return;
    this.#seen = state;
    const before = this.#heights;
    this.#heights = new Map();
    const places = [
      ...blocks.map(({ transactions }) => transactions).entries(),
      [0, mempool.values()],
    ];
    for (const [height, transactions] of places.slice(1)) {
      for (const tx of transactions) {
        this.#index(tx);
        this.#heights.set(tx.txid, height);
      }
    }
    const moved = [...before.keys(), ...this.#heights.keys()].filter(
      (txid) => before.get(txid) !== this.#heights.get(txid),
    );
    const touched = new Set(moved.flatMap((txid) => this.#known.get(txid).scripts));
    if (!this.mute && !this.losesNews) for (const one of this.sessions) this.#notify(one, touched);
  }

  /** Adds to the client's cost, as its earlier sessions may have. */
  spend(cost) {
    this.#cost = { spent: cost, at: this.now() };
  }

  #index(tx) {
    if (this.#known.has(tx.txid)) return;
    const { ins, outs } = Transaction.fromBuffer(tx.raw);
    const paid = outs.map(({ script }) => reversed(sha256(script)).toString("hex"));
    for (const [vout, script] of paid.entries())
      this.#scriptOfCoin.set(`${tx.txid}:${vout}`, script);
    const coins = ins.map(({ hash, index }) => `${reversed(hash).toString("hex")}:${index}`);
    const scripts = [...paid, ...coins.flatMap((coin) => this.#scriptOfCoin.get(coin) ?? [])];
    this.#known.set(tx.txid, { tx, paid, coins, scripts });
    for (const script of scripts)
      this.#txidsOf.set(script, (this.#txidsOf.get(script) ?? new Set()).add(tx.txid));
  }

  /** The tip comes first, as it does from ElectrumX, and the scripts after it. */
  #notify(session, touched) {
    const send = (method, ...params) =>
      session.socket.write(`${JSON.stringify({ method, params })}\n`);
    if (session.tip && session.tip !== this.chain.tip)
      send("blockchain.headers.subscribe", this.#tip(session));
    for (const script of touched) {
      if (!session.statuses.has(script)) continue;
      // ElectrumX ends the subscription of a history that outgrows its limit, with an empty status.
      if (this.#entries(script).length > this.longestHistory) {
        session.statuses.delete(script);
        send("blockchain.scripthash.subscribe", script, null);
        continue;
      }
      const status = this.#status(script);
      if (status !== session.statuses.get(script))
        send("blockchain.scripthash.subscribe", script, status);
      session.statuses.set(script, status);
    }
  }

  async #serve(session, line) {
    const reply = (id, outcome) =>
      session.socket.write(`${JSON.stringify({ jsonrpc: "2.0", id, ...outcome })}\n`);
    if (!line.startsWith("{")) return session.socket.destroy();
    const { id, method, params } = JSON.parse(line);
    this.requests.push([method, ...params]);
    const delay = this.delay(method, params);
    if (delay) await delay;
    try {
      this.#charge();
      if (!session.protocol && method !== "server.version")
        throw refusal(1, "use server.version to identify client");
      reply(id, { result: this.alter(method, this.#answer(session, method, params)) });
    } catch ({ code, message }) {
      reply(id, { error: { code, message } });
      if (code === -101 || !session.protocol) session.socket.end();
    }
  }

  #charge() {
    if (this.costLimit === Number.POSITIVE_INFINITY) return;
    const { spent, at } = this.#cost;
    const forgiven = ((this.now() - at) / FORGIVEN_IN) * this.costLimit;
    this.#cost = { spent: Math.max(spent - forgiven, 0), at: this.now() };
    if (this.#cost.spent >= this.costLimit) throw refusal(-101, "excessive resource usage");
    this.#cost.spent++;
  }

  #answer(session, method, [first, second]) {
    switch (method.replace("blockchain.", "")) {
      case "server.version":
        if (second[0] > this.protocol) throw refusal(1, `unsupported protocol version: ${second}`);
        session.protocol = [second[1], this.protocol].sort()[0];
        return ["ElectrumX stand-in", session.protocol];
      case "server.ping":
        return null;
      case "headers.subscribe":
        return this.#tip(session);
      case "block.header":
        if (first > this.chain.height)
          throw refusal(1, `height ${first.toLocaleString("en")} out of range`);
        return this.chain.blocks[first].raw.toString("hex", 0, 80);
      case "scripthash.subscribe":
        session.statuses.set(first, this.#status(first));
        return session.statuses.get(first);
      case "scripthash.get_history":
        return this.#history(first);
      case "scripthash.get_mempool":
        return this.#entries(first).filter(({ height }) => height <= 0);
      case "scripthash.listunspent":
        return this.#unspent(first);
      case "transaction.get":
        if (this.#heights.has(first)) return this.#known.get(first).tx.raw.toString("hex");
        throw refusal(
          2,
          "daemon error: DaemonError({'code': -5, 'message': 'No such mempool or blockchain transaction.'})",
        );
      case "transaction.get_merkle":
        return this.#proof(first, second);
      case "estimatefee":
        return this.relay.estimate ? this.relay.estimate / 100_000 : -1;
      case "transaction.broadcast":
        return this.#broadcast(first);
      case "transaction.broadcast_package":
        if (session.protocol === "1.6") return this.#broadcastPackage(first);
    }
    throw refusal(-32601, `unknown method "${method}"`);
  }

  #tip(session) {
    session.tip = this.chain.tip;
    return { hex: session.tip.raw.toString("hex", 0, 80), height: this.chain.height };
  }

  #entries(script) {
    const txids = [...(this.#txidsOf.get(script) ?? [])].filter((txid) => this.#heights.has(txid));
    const entries = txids.map((tx_hash) => {
      const { tx, coins } = this.#known.get(tx_hash);
      if (this.#heights.get(tx_hash) > 0) return { tx_hash, height: this.#heights.get(tx_hash) };
      const hasPendingParent = coins.some((coin) => this.#heights.get(coin.slice(0, 64)) === 0);
      return { tx_hash, height: hasPendingParent ? -1 : 0, fee: this.#feeOf(tx, coins) };
    });
    const rank = ({ height }) => (height > 0 ? height : 1e9 - height);
    return entries.sort((a, b) => rank(a) - rank(b));
  }

  #feeOf(tx, coins) {
    const outputsOf = ({ raw }) =>
      Transaction.fromBuffer(raw).outs.map(({ value }) => Number(value));
    const inputs = coins.map((coin) => {
      const parent = this.#known.get(coin.slice(0, 64));
      return parent ? outputsOf(parent.tx)[coin.slice(65)] : 0;
    });
    return Math.max(
      [...inputs, ...outputsOf(tx).map((sats) => -sats)].reduce((a, b) => a + b),
      0,
    );
  }

  #history(script) {
    const entries = this.#entries(script);
    if (entries.length > this.longestHistory) throw refusal(10_001, "history too large");
    return entries;
  }

  #status(script) {
    const text = this.#history(script).map(({ tx_hash, height }) => `${tx_hash}:${height}:`);
    return text.length > 0 ? sha256(text.join("")).toString("hex") : null;
  }

  #unspent(script) {
    const entries = this.#entries(script);
    const spent = new Set(entries.flatMap(({ tx_hash }) => this.#known.get(tx_hash).coins));
    return entries.flatMap(({ tx_hash, height }) =>
      this.#known
        .get(tx_hash)
        .paid.flatMap((paid, tx_pos) =>
          paid === script && !spent.has(`${tx_hash}:${tx_pos}`)
            ? [{ tx_hash, tx_pos, height: Math.max(height, 0) }]
            : [],
        ),
    );
  }

  #proof(txid, height) {
    const txids = this.chain.blocks[height]?.transactions.map((tx) => tx.txid) ?? [];
    const pos = txids.indexOf(txid);
    if (pos < 0) throw refusal(1, `tx ${txid} not in block at height ${height}`);
    const merkle = [];
    let level = txids.map((one) => reversed(Buffer.from(one, "hex")));
    for (let at = pos; level.length > 1; at >>= 1) {
      const even = level.length % 2 ? [...level, level.at(-1)] : level;
      merkle.push(reversed(even[at ^ 1]).toString("hex"));
      level = Array.from({ length: even.length / 2 }, (_, n) =>
        crypto.hash256(Buffer.concat([even[2 * n], even[2 * n + 1]])),
      );
    }
    return { block_height: height, merkle, pos };
  }

  #broadcast(hex) {
    const tx = practiceTxOf(Buffer.from(hex, "hex"));
    const reason = this.relay.admit(tx);
    if (!reason) return tx.txid;
    throw refusal(1, `the transaction was rejected by network rules.\n\n${reason}\n[${hex}]`);
  }

  #broadcastPackage(hexes) {
    if (hexes.length === 0) throw refusal(1, "Array must contain between 1 and 25 transactions.");
    const report = this.relay.admitPackage(
      ...hexes.map((hex) => practiceTxOf(Buffer.from(hex, "hex"))),
    );
    const errors = Object.values(report["tx-results"]).filter(({ error }) => error);
    return { success: report.package_msg === "success", ...(errors.length > 0 && { errors }) };
  }
}
