// EVM providers on loopback. The benchmark uses these too, so it is plain JavaScript.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

/** Answers JSON-RPC by `resolve`. `meddle` may answer a call itself, and `refuse` or `intercept` a whole request. */
class RpcServer {
  calls = [];
  meddle = undefined;
  refuse = undefined;
  intercept = undefined;
  #server = createServer((request, response) =>
    this.#serve(request, response).catch(() => response.destroy()),
  );

  async start() {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    this.url = `http://127.0.0.1:${this.#server.address().port}`;
    return this;
  }

  stop() {
    this.#server.close();
    this.#server.closeAllConnections();
  }

  async #serve(request, response) {
    if (this.intercept?.(request, response)) return;
    const body = await json(request);
    const calls = [body].flat();
    const refusal = this.refuse?.(calls);
    if (refusal)
      return response
        .writeHead(refusal.status, refusal.headers)
        .end(JSON.stringify({ id: null, error: refusal.error }));
    this.calls.push(...calls);
    const answers = [];
    for (const call of calls) {
      const answer =
        (await this.meddle?.(call, () => this.resolve(call))) ?? (await this.resolve(call));
      answers.push({ jsonrpc: "2.0", id: call.id, ...answer });
    }
    const text = JSON.stringify(Array.isArray(body) ? answers : answers[0]);
    this.answered?.(calls);
    response.writeHead(200, { "content-type": "application/json" }).end(text);
  }
}

/** Stands in front of a real node, to play a provider's faults and limits. */
export class Provider extends RpcServer {
  constructor(upstream) {
    super();
    this.upstream = upstream;
  }

  async resolve(call) {
    const headers = { "content-type": "application/json" };
    const { result, error } = await (
      await fetch(this.upstream, { method: "POST", headers, body: JSON.stringify(call) })
    ).json();
    return { result, error };
  }
}

export function recordedBlock(data, name) {
  const read = (part) => JSON.parse(readFileSync(`${data}/evm/${name}-${part}.json`, "utf8"));
  return { block: read("block"), receipts: read("receipts") };
}

/** Empty blocks, for a tower to begin with. */
const BELOW = 20;

/** A chain that stands just below a real block, and then mines it. */
export class RecordedChain extends RpcServer {
  #blocks;

  constructor(chainId, recorded) {
    super();
    Object.assign(this, { chainId, recorded });
    const { number, parentHash, timestamp } = recorded.block;
    const hashOf = (depth) => (depth === 1 ? parentHash : `0x${String(depth).padStart(64, "0")}`);
    this.#blocks = Array.from({ length: BELOW }, (_, n) => {
      const depth = BELOW - n;
      const head = {
        number: `0x${(Number(number) - depth).toString(16)}`,
        hash: hashOf(depth),
        parentHash: hashOf(depth + 1),
      };
      return { block: { ...head, timestamp, gasUsed: "0x0", transactions: [] }, receipts: [] };
    });
  }

  /** The first time it is the real block. After that it is a copy under new hashes. */
  mine() {
    const count = this.#blocks.length;
    const tip = this.#blocks.at(-1).block;
    const renamed = (hash) =>
      count === BELOW
        ? hash
        : `0x${createHash("sha256")
            .update(hash + count)
            .digest("hex")}`;
    const { block, receipts } = this.recorded;
    const [hash, number] = [renamed(block.hash), `0x${(Number(tip.number) + 1).toString(16)}`];
    const transactions = block.transactions.map((one) => ({ ...one, hash: renamed(one.hash) }));
    this.#blocks.push({
      block: { ...block, hash, number, parentHash: tip.hash, transactions },
      receipts: receipts.map((one) => ({
        ...one,
        blockHash: hash,
        transactionHash: renamed(one.transactionHash),
      })),
    });
    return this.#blocks.at(-1).block;
  }

  resolve({ method, params: [which, whole] }) {
    const found =
      which === "latest"
        ? this.#blocks.at(-1)
        : this.#blocks.find(({ block }) => [block.hash, block.number].includes(which));
    if (method === "eth_chainId") return { result: `0x${this.chainId.toString(16)}` };
    if (method === "eth_getBalance") return { result: "0x0" };
    if (method === "eth_getBlockReceipts") return { result: found?.receipts ?? null };
    if (!method.startsWith("eth_getBlockBy"))
      return { error: { code: -32601, message: "Method not found" } };
    if (!found || whole) return { result: found?.block ?? null };
    return {
      result: { ...found.block, transactions: found.block.transactions.map(({ hash }) => hash) },
    };
  }
}
