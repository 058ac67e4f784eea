import type { IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { HEADER_SIZE } from "../bitcoin/block.ts";
import { outpoint, parseWhole, type WholeTx } from "../bitcoin/transaction.ts";
import type { Located, PracticeChain } from "./chain.ts";
import { PracticeRelay } from "./relay.ts";
import { type Answer, StandIn } from "./stand-in.ts";

/** The part of Esplora's API that Belfry uses, answering as electrs does. */
export class PracticeEsplora extends StandIn {
  chain: PracticeChain;
  readonly relay = new PracticeRelay(() => this.chain);

  constructor(chain: PracticeChain) {
    super();
    this.chain = chain;
  }

  protected answer(request: IncomingMessage): Answer | Promise<Answer> {
    const path = (request.url ?? "").replace(/^\/api|\?.*/g, "");
    if (request.method === "POST") return text(request).then((body) => this.#take(path, body));
    const body = this.#lookUp(path);
    return body === undefined ? { status: 404, body: "Not found" } : { status: 200, body };
  }

  #take(path: string, body: string): Answer {
    const parse = (hex: string): WholeTx => parseWhole(Buffer.from(hex, "hex"));
    if (path === "/txs/package" && this.relay.takesPackages) {
      const [parent, child] = JSON.parse(body).map(parse);
      return { status: 200, body: this.relay.admitPackage(parent, child) };
    }
    if (path !== "/tx") return { status: 404, body: "Not found" };
    const transaction = parse(body);
    const message = this.relay.admit(transaction);
    if (!message) return { status: 200, body: transaction.txid };
    return {
      status: 400,
      body: `sendrawtransaction RPC error: ${JSON.stringify({ code: -26, message })}`,
    };
  }

  #lookUp(path: string): unknown {
    const { chain } = this;
    const [, kind, id = "", detail, index] = path.split("/");
    switch (`${kind} ${detail ?? ""}`) {
      case "blocks hash":
        return chain.tip.hash;
      case "blocks height":
        return String(chain.height);
      case "block-height ":
        return chain.blocks[Number(id)]?.hash;
      case "block raw":
        return chain.block(id)?.raw;
      case "block header":
        return chain.block(id)?.raw.toString("hex", 0, HEADER_SIZE);
      case "mempool ":
        return id === "txids" ? [...chain.mempool.keys()] : undefined;
      case "fee-estimates ":
        return this.relay.estimate ? { 2: this.relay.estimate } : {};
      case "tx ": {
        const found = chain.find(id);
        const price = found && this.relay.price(found.tx);
        return price && { txid: id, fee: Number(price.fee), weight: 4 * price.vsize };
      }
      case "tx hex":
        return chain.find(id)?.tx.raw.toString("hex");
      // Neither of these two tells an unknown txid from a known one.
      case "tx status":
        return this.#status(chain.find(id));
      case "tx outspend":
        return this.#outspend(id, Number(index));
      case "tx outspends": {
        const found = chain.find(id);
        return found && parseWhole(found.tx.raw).outputs.map((_, vout) => this.#outspend(id, vout));
      }
      default:
        return undefined;
    }
  }

  #outspend(txid: string, vout: number): object {
    const spender = this.chain.spenderOf(outpoint(txid, vout));
    if (!spender) return { spent: false };
    return { spent: true, txid: spender.tx.txid, vin: 0, status: this.#status(spender) };
  }

  #status(located: Located | undefined): object {
    const height = located?.height;
    if (height === undefined) return { confirmed: false };
    return { confirmed: true, block_height: height, block_hash: this.chain.blocks[height]?.hash };
  }
}
