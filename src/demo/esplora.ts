import type { IncomingMessage } from "node:http";
import { HEADER_SIZE } from "../bitcoin/block.ts";
import { outpoint } from "../bitcoin/transaction.ts";
import type { Located, PracticeChain } from "./chain.ts";
import { type Answer, StandIn } from "./stand-in.ts";

/** The part of Esplora's API that Belfry uses, answering as electrs does. */
export class PracticeEsplora extends StandIn {
  chain: PracticeChain;

  constructor(chain: PracticeChain) {
    super();
    this.chain = chain;
  }

  protected answer(request: IncomingMessage): Answer {
    const path = (request.url ?? "").replace(/^\/api|\?.*/g, "");
    const body = this.#lookUp(path);
    return body === undefined ? { status: 404, body: "Not found" } : { status: 200, body };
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
      case "tx hex":
        return chain.find(id)?.tx.raw.toString("hex");
      // Neither of these two tells an unknown txid from a known one.
      case "tx status":
        return this.#status(chain.find(id));
      case "tx outspend": {
        const spender = chain.spenderOf(outpoint(id, Number(index)));
        if (!spender) return { spent: false };
        return { spent: true, txid: spender.tx.txid, vin: 0, status: this.#status(spender) };
      }
      default:
        return undefined;
    }
  }

  #status(located: Located | undefined): object {
    const height = located?.height;
    if (height === undefined) return { confirmed: false };
    return { confirmed: true, block_height: height, block_hash: this.chain.blocks[height]?.hash };
  }
}
