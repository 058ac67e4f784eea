import { z } from "zod";
import type { Millis } from "../../base/clock.ts";
import { HEADER_SIZE, MAX_BLOCK_SIZE } from "../../bitcoin/block.ts";
import { fromHex, type Hash, isHash } from "../../bitcoin/bytes.ts";
import { type Outpoint, splitOutpoint } from "../../bitcoin/transaction.ts";
import { baseOf, basicAuth, credentialsOf } from "../../net/address.ts";
import type { Budget, Urgency } from "../../net/budget.ts";
import { jsonOf, type Outbound, type Reply } from "../../net/outbound.ts";
import type { BlockId, Keys, PastSpend, Source, Tip } from "../source.ts";

const SMALL_REPLY = 16_384;

/** About 950,000 txids, several times the fullest mempool so far. */
export const MEMPOOL_REPLY = 64_000_000;

/** So few triggers are checked one by one, even when their vault's output is known. */
const FEW_TRIGGERS = 3;

const hash = z.string().refine(isHash);
const statusSchema = z.discriminatedUnion("confirmed", [
  z.object({ confirmed: z.literal(false) }),
  z.object({ confirmed: z.literal(true), block_hash: hash, block_height: z.int().nonnegative() }),
]);
const outspendSchema = z.object({
  spent: z.boolean(),
  txid: hash.nullish(),
  status: statusSchema.nullish(),
});

export interface EsploraParts {
  name: string;
  url: URL;
  outbound: Outbound;
  budget: Budget;
  signal: AbortSignal;
}

/** An Esplora REST API, polled. */
export class EsploraSource implements Source {
  readonly name: string;
  readonly #parts: EsploraParts;
  #tip: Tip | undefined;

  constructor(parts: EsploraParts) {
    this.name = parts.name;
    this.#parts = parts;
  }

  get tipPeriod(): Millis {
    return this.#parts.budget.pollPeriod;
  }

  get mempoolPeriod(): Millis {
    return this.#parts.budget.pollPeriod;
  }

  async tip(): Promise<Tip> {
    const named = await this.#hash("/blocks/tip/hash", "live");
    if (!named) throw new Error("it has no /blocks/tip/hash. Is this the URL of an Esplora API?");
    if (named === this.#tip?.hash) return this.#tip;
    const height = (await this.#get("/blocks/tip/height", "live"))?.body.toString().trim() ?? "";
    if (!/^\d{1,9}$/.test(height)) throw nonsense("/blocks/tip/height");
    // A block may arrive between two requests; this makes the hash and the height a pair.
    const paired = await this.hashAt(Number(height), "live");
    if (!paired) throw new Error(`it has no block at its own tip height, ${height}`);
    this.#tip = { hash: paired, height: Number(height) };
    return this.#tip;
  }

  hashAt(height: number, urgency: Urgency): Promise<Hash | undefined> {
    return this.#hash(`/block-height/${height}`, urgency);
  }

  header(block: Hash): Promise<Buffer | undefined> {
    return this.#hex(`/block/${block}/header`, "block", HEADER_SIZE);
  }

  async block(block: Hash, urgency: Urgency): Promise<Buffer | undefined> {
    return (await this.#get(`/block/${block}/raw`, urgency, MAX_BLOCK_SIZE + SMALL_REPLY))?.body;
  }

  async mempool(): Promise<unknown[]> {
    const reply = await this.#get("/mempool/txids", "live", MEMPOOL_REPLY);
    const txids = reply && jsonOf(reply);
    if (!Array.isArray(txids)) throw nonsense("/mempool/txids");
    return txids;
  }

  transaction(txid: Hash): Promise<Buffer | undefined> {
    return this.#hex(`/tx/${txid}/hex`, "block", MAX_BLOCK_SIZE);
  }

  /** One request answers for a vault's output, and so for all the triggers that compete for it. */
  async lookBack({ txids, outpoints }: Keys): Promise<PastSpend[]> {
    const found: PastSpend[] = [];
    let answered = outpoints.length > 0;
    for (const outpoint of outpoints) {
      const spender = await this.#spenderOf(outpoint);
      if (spender === "unknown") answered = false;
      else if (spender) found.push(spender);
    }
    if (found.length > 0 || (answered && txids.length > FEW_TRIGGERS)) return found;
    for (const txid of txids) {
      // "Not confirmed" is also said of unknown txids; the mempool's list tells them apart.
      const block = blockOf(await this.#json(`/tx/${txid}/status`, statusSchema));
      if (block) found.push({ tx: { txid }, block });
      if (block && txids.length > FEW_TRIGGERS) break;
    }
    return found;
  }

  /** "unknown" from mempool's backend without electrs, which lacks the route or the spender. */
  async #spenderOf(outpoint: Outpoint): Promise<PastSpend | "unknown" | undefined> {
    const { txid, vout } = splitOutpoint(outpoint);
    const outspend = await this.#json(`/tx/${txid}/outspend/${vout}`, outspendSchema);
    if (outspend?.spent === false) return undefined;
    if (!outspend?.txid) return "unknown";
    return { tx: { txid: outspend.txid, spends: [outpoint] }, block: blockOf(outspend.status) };
  }

  async #hash(path: string, urgency: Urgency): Promise<Hash | undefined> {
    const text = (await this.#get(path, urgency))?.body.toString().trim();
    if (text === undefined || isHash(text)) return text;
    throw nonsense(path);
  }

  async #hex(path: string, urgency: Urgency, size: number): Promise<Buffer | undefined> {
    const reply = await this.#get(path, urgency, 2 * size + SMALL_REPLY);
    try {
      return reply && fromHex(reply.body.toString().trim());
    } catch {
      throw nonsense(path);
    }
  }

  async #json<T>(path: string, schema: z.ZodType<T>): Promise<T | undefined> {
    const reply = await this.#get(path, "spare");
    if (!reply) return undefined;
    const parsed = schema.safeParse(jsonOf(reply));
    if (!parsed.success) throw nonsense(path);
    return parsed.data;
  }

  /** Undefined on 404, and on nothing else. */
  async #get(path: string, urgency: Urgency, maxBytes = SMALL_REPLY): Promise<Reply | undefined> {
    const { url, outbound, budget, signal } = this.#parts;
    await budget.spend(urgency, signal);
    const reply = await outbound.call({
      url: baseOf(url) + path + url.search,
      headers: basicAuth(credentialsOf(url)),
      maxBytes,
      signal,
    });
    if (reply.status === 429) {
      budget.refused(reply.retryAfter);
      throw new Error("it is throttling us (HTTP 429)");
    }
    budget.served();
    if (reply.status === 200) return reply;
    if (reply.status === 404) return undefined;
    throw new Error(`it answered HTTP ${reply.status} to ${route(path)}`);
  }
}

function blockOf(status: z.infer<typeof statusSchema> | null | undefined): BlockId | undefined {
  return status?.confirmed ? { hash: status.block_hash, height: status.block_height } : undefined;
}

/** Errors reach the log and the health page, which must not say what is watched. */
function route(path: string): string {
  return path.replace(/[0-9a-f]{64}/, "…");
}

function nonsense(path: string): Error {
  return new Error(`its reply to ${route(path)} makes no sense`);
}
