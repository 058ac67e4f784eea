import { z } from "zod";
import type { Millis } from "../../base/clock.ts";
import { HEADER_SIZE, MAX_BLOCK_SIZE } from "../../bitcoin/block.ts";
import { fromHex, type Hash, isHash } from "../../bitcoin/bytes.ts";
import { type Outpoint, splitOutpoint } from "../../bitcoin/transaction.ts";
import type { Urgency } from "../../net/budget.ts";
import { jsonOf } from "../../net/outbound.ts";
import type { Archive } from "../archive.ts";
import { type PackageReport, packageSchema } from "../reception.ts";
import {
  type BlockId,
  FEE_TARGET,
  type Keys,
  type PastSpend,
  type PendingSpend,
  type Source,
  type Tip,
  type Whereabouts,
} from "../source.ts";
import { EsploraApi, nonsense, SMALL_REPLY, unexpected } from "./esplora-api.ts";
import { esploraArchive } from "./esplora-archive.ts";
import type { ServerParts } from "./spec.ts";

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

const estimatesSchema = z.record(z.string(), z.number());
const pricedSchema = z.object({ fee: z.int().nonnegative(), weight: z.int().positive() });

/** An Esplora REST API, polled. */
export class EsploraSource implements Source {
  readonly name: string;
  readonly unmetered: boolean;
  readonly archives: Archive[];
  readonly #parts: ServerParts;
  readonly #api: EsploraApi;
  #tip: Tip | undefined;

  constructor(parts: ServerParts) {
    this.name = parts.name;
    this.#parts = parts;
    this.#api = new EsploraApi(parts);
    this.unmetered = parts.budget.perHour === undefined;
    this.archives = [esploraArchive(this.#api)];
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
    const height =
      (await this.#api.get("/blocks/tip/height", "live"))?.body.toString().trim() ?? "";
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
    return (await this.#api.get(`/block/${block}/raw`, urgency, MAX_BLOCK_SIZE + SMALL_REPLY))
      ?.body;
  }

  async mempool(): Promise<unknown[]> {
    const reply = await this.#api.get("/mempool/txids", "live", MEMPOOL_REPLY);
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
      const block = blockOf(await this.#api.json(`/tx/${txid}/status`, statusSchema));
      if (block) found.push({ tx: { txid }, block });
      if (block && txids.length > FEW_TRIGGERS) break;
    }
    return found;
  }

  async locate(txid: Hash): Promise<Whereabouts | undefined> {
    const block = blockOf(await this.#api.json(`/tx/${txid}/status`, statusSchema, "live"));
    return block || (await this.transaction(txid)) ? { txid, block } : undefined;
  }

  async outspends(txid: Hash): Promise<(Whereabouts | undefined)[]> {
    const path = `/tx/${txid}/outspends`;
    const outspends = await this.#api.json(path, z.array(outspendSchema), "live", MAX_BLOCK_SIZE);
    if (!outspends) throw nonsense(path);
    return outspends.map(({ spent, txid = null, status }) =>
      spent ? { txid, block: blockOf(status) } : undefined,
    );
  }

  async feeRate(): Promise<number | undefined> {
    const estimates = await this.#api.json("/fee-estimates", estimatesSchema, "live");
    // A server leaves out the targets that its node has no estimate for.
    const rate = estimates?.[FEE_TARGET] ?? Object.values(estimates ?? {})[0];
    return rate && rate > 0 ? rate : undefined;
  }

  async send(raw: Buffer): Promise<string | undefined> {
    const reply = await this.#api.post("/tx", "text/plain", raw.toString("hex"));
    if (reply.status === 400) return reply.body.toString();
    if (reply.status !== 200) throw unexpected(reply, "/tx");
    if (!isHash(reply.body.toString().trim())) throw nonsense("/tx");
    return undefined;
  }

  /** mempool.space has the route under `/v1`, and may be given as a plain Esplora. */
  async sendPackage(raws: Buffer[]): Promise<PackageReport | undefined> {
    const body = JSON.stringify(raws.map((raw) => raw.toString("hex")));
    for (const path of ["/txs/package", "/v1/txs/package"]) {
      const reply = await this.#api.post(path, "application/json", body);
      const report = packageSchema.safeParse(jsonOf(reply)).data;
      if (report) return report;
    }
    return undefined;
  }

  async pendingSpend(output: Outpoint): Promise<PendingSpend | undefined> {
    const spender = await this.#spenderOf(output, "live");
    if (typeof spender !== "object" || spender.block) return undefined;
    const { txid } = spender.tx;
    const priced = await this.#api.json(`/tx/${txid}`, pricedSchema, "live", MAX_BLOCK_SIZE);
    return priced && { txid, fee: BigInt(priced.fee), vsize: Math.ceil(priced.weight / 4) };
  }

  /** "unknown" from mempool's backend without electrs, which lacks the route or the spender. */
  async #spenderOf(
    outpoint: Outpoint,
    urgency: Urgency = "spare",
  ): Promise<PastSpend | "unknown" | undefined> {
    const { txid, vout } = splitOutpoint(outpoint);
    const outspend = await this.#api.json(`/tx/${txid}/outspend/${vout}`, outspendSchema, urgency);
    if (outspend?.spent === false) return undefined;
    if (!outspend?.txid) return "unknown";
    return { tx: { txid: outspend.txid, spends: [outpoint] }, block: blockOf(outspend.status) };
  }

  async #hash(path: string, urgency: Urgency): Promise<Hash | undefined> {
    const text = (await this.#api.get(path, urgency))?.body.toString().trim();
    if (text === undefined || isHash(text)) return text;
    throw nonsense(path);
  }

  async #hex(path: string, urgency: Urgency, size: number): Promise<Buffer | undefined> {
    const reply = await this.#api.get(path, urgency, 2 * size + SMALL_REPLY);
    try {
      return reply && fromHex(reply.body.toString().trim());
    } catch {
      throw nonsense(path);
    }
  }
}

function blockOf(status: z.infer<typeof statusSchema> | null | undefined): BlockId | undefined {
  return status?.confirmed ? { hash: status.block_hash, height: status.block_height } : undefined;
}
