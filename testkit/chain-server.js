// What the stand-ins for Electrum and for peers share. The chaos run and the benchmark use them too,
// so they are plain JavaScript. They parse with bitcoinjs-lib, and with nothing of Belfry's.
import { once } from "node:events";
import { createServer } from "node:net";
import { createServer as createTlsServer } from "node:tls";
import { Transaction } from "bitcoinjs-lib";

export const reversed = (bytes) => Buffer.from(bytes).reverse();

/** In the form that the practice chain takes. */
export function practiceTxOf(raw) {
  const tx = Transaction.fromBuffer(raw);
  const spends = tx.ins.map(({ hash, index }) =>
    Buffer.concat([hash, Buffer.from(Uint32Array.of(index).buffer)]),
  );
  return { txid: tx.getId(), raw, spends };
}

/** A TCP server on loopback that shows a practice chain, and tells its clients of each change. */
export class ChainServer {
  sessions = new Set();
  /** While set, connections stay open and nothing is answered. */
  mute = false;
  port = 0;
  #server;
  #timer;

  /** With `manual`, a change is noticed only when `publish` is called. */
  constructor({ chain, relay, host = "127.0.0.1", tls = undefined, manual = false }) {
    Object.assign(this, { chain, relay, host, manual });
    const accept = (socket) => {
      const session = this.open(socket.setNoDelay());
      this.sessions.add(session);
      socket.on("error", () => socket.destroy()).on("close", () => this.sessions.delete(session));
    };
    this.#server = tls ? createTlsServer(tls, accept) : createServer(accept);
  }

  /** After `stop`, it comes back on the same port. */
  async start() {
    await once(this.#server.listen(this.port, this.host), "listening");
    this.port = this.#server.address().port;
    this.publish();
    if (!this.manual) this.#timer = setInterval(() => this.publish(), 10);
    return this;
  }

  async stop() {
    clearInterval(this.#timer);
    this.#server.close();
    this.hangUp();
  }

  hangUp() {
    for (const { socket } of this.sessions) socket.destroy();
  }
}
