import { WebSocketServer } from "ws";
import { PracticeEsplora } from "../src/demo/index.ts";

/** mempool.space: Esplora under /api, and a websocket that tells of changes when `publish` is called. */
export class MempoolServer extends PracticeEsplora {
  /** Every message from a client. */
  received = [];
  connections = 0;
  /** When set, sockets stay open but nothing is sent, not even a pong. */
  mute = false;
  #sockets = new WebSocketServer({ server: this.server, path: "/api/v1/ws", maxPayload: 50_000 });
  #sequence = 0;
  #known = new Set();
  #tip;

  constructor(chain) {
    super(chain);
    this.#sockets.on("connection", (socket) => {
      this.connections++;
      socket.on("error", () => socket.terminate());
      socket.on("message", (data) => {
        const message = JSON.parse(String(data));
        this.received.push(message);
        if (message["track-mempool-txids"]) socket.wantsTxids = true;
        if (message.action === "want") socket.wantsBlocks = message.data.includes("blocks");
        if (message.action === "ping" && !this.mute) socket.send('{"pong":true}');
      });
    });
  }

  get subscribers() {
    return [...this.#sockets.clients].filter((socket) => socket.wantsTxids).length;
  }

  /** Sends what changed since the last call. With `lose`, that frame never arrives. */
  publish({ lose = false } = {}) {
    const now = new Set(this.chain.mempool.keys());
    const delta = {
      sequence: ++this.#sequence,
      added: [...now].filter((txid) => !this.#known.has(txid)),
      removed: [...this.#known].filter((txid) => !now.has(txid)),
      mined: [],
      replaced: [],
    };
    const { hash } = this.chain.tip;
    const block = hash === this.#tip ? undefined : { id: hash, height: this.chain.height };
    this.#known = now;
    this.#tip = hash;
    if (lose || this.mute) return;
    for (const socket of this.#sockets.clients) {
      const frame = {
        block: socket.wantsBlocks && block,
        "mempool-txids": socket.wantsTxids && delta,
      };
      socket.send(JSON.stringify(frame));
    }
  }

  say(text) {
    for (const socket of this.#sockets.clients) socket.send(text);
  }

  hangUp() {
    for (const socket of this.#sockets.clients) socket.terminate();
  }

  answer(request) {
    return request.url.startsWith("/api/") ? super.answer(request) : { status: 404, body: "" };
  }

  stop() {
    this.hangUp();
    return super.stop();
  }
}
