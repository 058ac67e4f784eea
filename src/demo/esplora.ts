import { hash } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { HEADER_SIZE, minedAt } from "../lib/bitcoin/block.ts";
import { outpoint, parseWhole, splitOutpoint, type WholeTx } from "../lib/bitcoin/transaction.ts";
import { SECOND } from "../lib/clock.ts";
import type { Located, PracticeChain } from "./chain.ts";
import { PracticeRelay } from "./relay.ts";
import { type Answer, StandIn } from "./stand-in.ts";
import type { PracticeBlock } from "./transactions.ts";

const EMPTY_PACKAGE = { code: -8, message: "Array must contain between 1 and 25 transactions." };

/** The part of Esplora's API that Belfry uses, answering as electrs does. */
export class PracticeEsplora extends StandIn {
  chain: PracticeChain;
  /** Set to false to act as a mempool.space backend without electrs, which has no script index. */
  indexesScripts = true;
  readonly relay = new PracticeRelay(() => this.chain);

  constructor(chain: PracticeChain) {
    super();
    this.chain = chain;
  }

  protected answer(request: IncomingMessage): Answer | Promise<Answer> {
    const path = (request.url ?? "").replace(/^\/api|\?.*/g, "");
    if (request.method === "POST") return text(request).then((body) => this.#submit(path, body));
    const body = this.#lookUp(path);
    return body === undefined ? { status: 404, body: "Not found" } : { status: 200, body };
  }

  #submit(path: string, body: string): Answer {
    const parse = (hex: string): WholeTx => parseWhole(Buffer.from(hex, "hex"));
    if (path === "/txs/package" && this.relay.takesPackages) {
      const [parent, child] = JSON.parse(body).map(parse);
      if (!parent)
        return { status: 400, body: `submitpackage RPC error: ${JSON.stringify(EMPTY_PACKAGE)}` };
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
    if (kind === "scripthash")
      return this.indexesScripts ? this.#history(id, path.split("/").slice(3)) : undefined;
    switch (`${kind} ${detail ?? ""}`) {
      case "blocks hash":
        return chain.tip.hash;
      case "blocks height":
        return String(chain.height);
      case "blocks ": {
        const page = chain.blocks.map(({ hash }, height) => ({ id: hash, height }));
        return (
          page[Number(id)] &&
          page
            .slice(0, Number(id) + 1)
            .slice(-10)
            .reverse()
        );
      }
      case "block-height ":
        return chain.blocks[Number(id)]?.hash;
      case "block status": {
        const height = chain.blocks.findLastIndex((block) => block.hash === id);
        return height < 0 ? { in_best_chain: false } : { in_best_chain: true, height };
      }
      case "block raw":
        return chain.block(id)?.raw;
      case "block header":
        return chain.block(id)?.raw.toString("hex", 0, HEADER_SIZE);
      case "mempool ":
        if (id === "txids") return [...chain.mempool.keys()];
        return id === "recent" ? this.#recent() : undefined;
      case "fee-estimates ":
        return this.relay.estimate ? { 2: this.relay.estimate } : {};
      case "tx ": {
        const found = chain.find(id);
        const price = found && this.relay.price(found.tx);
        return price && { txid: id, fee: Number(price.fee), weight: 4 * price.vsize };
      }
      case "tx hex":
        return chain.find(id)?.tx.raw.toString("hex");
      // As in electrs, these two answer for an unknown txid as for an unconfirmed or unspent one.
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

  #recent(): object {
    return [...this.chain.mempool.keys()]
      .slice(-10)
      .reverse()
      .map((txid) => ({ txid }));
  }

  /** The newest first: the mempool's, and then a page of the chain's. */
  #history(scriptHash: string, [detail, part, after]: string[]): object {
    const all = this.historyOf(scriptHash);
    const mined = all.filter(({ status }) => status.confirmed);
    const pending = all.filter(({ status }) => !status.confirmed);
    if (!detail)
      return {
        chain_stats: { tx_count: mined.length },
        mempool_stats: { tx_count: pending.length },
      };
    if (part === "mempool") return pending.slice(0, 50);
    const start = mined.findIndex(({ txid }) => txid === after) + 1;
    const page = after && !start ? [] : mined.slice(start, start + 25);
    return part === "chain" ? page : [...pending.slice(0, 50), ...page];
  }

  /** A script's transactions in Esplora's format, the newest first. */
  protected historyOf(scriptHash: string) {
    const all = this.chain.historyOf((script) => hash("sha256", script) === scriptHash);
    return all.reverse().map((located) => {
      const { txid, spends, outputs } = parseWhole(located.tx.raw);
      const vout = outputs.map(({ sats, script }) => ({
        value: Number(sats),
        scriptpubkey: script.toString("hex"),
      }));
      return { txid, vin: spends.map(splitOutpoint), vout, status: this.#status(located) };
    });
  }

  #outspend(txid: string, vout: number): object {
    const spender = this.chain.spenderOf(outpoint(txid, vout));
    if (!spender) return { spent: false };
    return { spent: true, txid: spender.tx.txid, vin: 0, status: this.#status(spender) };
  }

  #status(located: Located | undefined): { confirmed: boolean; [field: string]: unknown } {
    const height = located?.height;
    if (height === undefined) return { confirmed: false };
    const { hash: block_hash, raw } = this.chain.blocks[height] as PracticeBlock;
    return { confirmed: true, block_height: height, block_hash, block_time: minedAt(raw) / SECOND };
  }
}
