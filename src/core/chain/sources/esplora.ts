import { z } from "zod";
import { HEADER_SIZE, MAX_BLOCK_SIZE } from "../../../lib/bitcoin/block.ts";
import { fromHex, type Hash, isHash } from "../../../lib/bitcoin/bytes.ts";
import { type Outpoint, parseWhole, splitOutpoint } from "../../../lib/bitcoin/transaction.ts";
import type { Millis } from "../../../lib/clock.ts";
import { jsonOf } from "../../net/outbound.ts";
import type { Urgency } from "../../net/scheduler.ts";
import { type PackageReport, packageSchema } from "../reception.ts";
import { EsploraApi, nonsense, SMALL_REPLY, UnexpectedStatus } from "./esplora-api.ts";
import { esploraHistory, pendingPayments } from "./esplora-history.ts";
import type { HistorySource } from "./history.ts";
import { parseApiAddress, type ServerParts, type SourceKind } from "./kind.ts";
import {
  type BlockId,
  type CoinState,
  FEE_TARGET,
  FEW_TRIGGERS,
  type Keys,
  type LookBack,
  type OldBlock,
  type PastSpend,
  type PendingSpend,
  type Probed,
  type Source,
  type Tip,
  type TxLocation,
  type WatchedItem,
} from "./source.ts";
import { notTxids, TxidListScanner } from "./txid-list.ts";

/** About 950,000 txids, several times the fullest mempool so far. */
export const MEMPOOL_REPLY = 64_000_000;

/** `/blocks/:height` lists at least so many, from that height down. */
const BLOCKS_A_PAGE = 10;

/** Each is a request of its own, and ten a second take about 1% of a core. */
const PROBES_AT_ONCE = 10;

/** mempool.space has the route under `/v1`, and may be given as a plain Esplora. */
const PACKAGE_PATHS = ["/txs/package", "/v1/txs/package"];

/** What a server says that has the route, in front of a node that lacks the call. */
const NODE_LACKS_CALL = /not found|-32601|regression testing|"code":\s*-1\b/i;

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

const heightSchema = z.object({ height: z.int().nonnegative().max(999_999_999) });
const pageSchema = z.array(heightSchema.extend({ id: hash }));
const estimatesSchema = z.record(z.string(), z.number());
const recommendedSchema = z.object({ fastestFee: z.number() });
const wrappedSchema = z.object({ error: z.string() });
const txidsSchema = z.array(z.object({ txid: hash }));
const pricedSchema = z.object({ fee: z.int().nonnegative(), weight: z.int().positive() });

export const esplora: SourceKind = (address) => ({
  ...parseApiAddress(address),
  open: (parts) => new EsploraSource(parts),
});

/** An Esplora REST API, polled. */
export class EsploraSource implements Source {
  readonly name: string;
  readonly unmetered: boolean;
  readonly historySources: HistorySource[];
  readonly #parts: ServerParts;
  readonly #api: EsploraApi;
  #tip: Tip | undefined;

  constructor(parts: ServerParts) {
    this.name = parts.name;
    this.#parts = parts;
    this.#api = new EsploraApi(parts);
    this.unmetered = parts.gate.budget === undefined;
    this.historySources = [esploraHistory(this.#api)];
  }

  get tipPeriod(): Millis {
    return this.#parts.gate.pollPeriod;
  }

  get mempoolPeriod(): Millis {
    return this.#parts.gate.pollPeriod;
  }

  get isLimited(): boolean {
    return this.#parts.gate.isLimited;
  }

  get isPushing(): boolean {
    return false;
  }

  async tip(): Promise<Tip> {
    const named = await this.#hash("/blocks/tip/hash", "block");
    if (!named) throw new Error("it has no /blocks/tip/hash. Is this the URL of an Esplora API?");
    if (named === this.#tip?.hash) return this.#tip;
    this.#tip = (await this.#withHeight(named)) ?? (await this.#tipByHeight());
    return this.#tip;
  }

  /** Caches may keep this route's answer for weeks, which does no harm: a block's height is fixed. */
  async #withHeight(block: Hash): Promise<Tip | undefined> {
    const status = await this.#optional(`/block/${block}/status`, heightSchema, "block");
    return status && { hash: block, height: status.height };
  }

  /** For a route that only saves requests. Undefined if the server lacks it, however it says so. */
  async #optional<T>(
    path: string,
    schema: z.ZodType<T>,
    urgency: Urgency,
    maxBytes?: number,
  ): Promise<T | undefined> {
    const reply = await this.#api.get(path, urgency, maxBytes).catch((error: unknown) => {
      if (!(error instanceof UnexpectedStatus)) throw error;
    });
    return reply ? schema.safeParse(jsonOf(reply)).data : undefined;
  }

  /** For mempool's backend without electrs, which has no status of a block. */
  async #tipByHeight(): Promise<Tip> {
    const height =
      (await this.#api.get("/blocks/tip/height", "block"))?.body.toString().trim() ?? "";
    if (!/^\d{1,9}$/.test(height)) throw nonsense("/blocks/tip/height");
    // A block may arrive between two requests; this makes the hash and the height a pair.
    const paired = await this.hashAt(Number(height), "block");
    if (!paired) throw new Error(`it has no block at its own tip height, ${height}`);
    return { hash: paired, height: Number(height) };
  }

  hashAt(height: number, urgency: Urgency): Promise<Hash | undefined> {
    return this.#hash(`/block-height/${height}`, urgency);
  }

  async hashesFrom(height: number, tip: number, urgency: Urgency): Promise<Hash[]> {
    const path = `/blocks/${Math.min(height + BLOCKS_A_PAGE - 1, tip)}`;
    const page = (await this.#optional(path, pageSchema, urgency, MAX_BLOCK_SIZE)) ?? [];
    const wanted = page.filter((block) => block.height >= height).reverse();
    const isRun = wanted.every((block, n) => block.height === height + n);
    return isRun ? wanted.map(({ id }) => id) : [];
  }

  header(block: Hash, old?: OldBlock): Promise<Buffer | undefined> {
    return this.#hex(`/block/${block}/header`, old?.urgency ?? "block", HEADER_SIZE);
  }

  async block(block: Hash, urgency: Urgency): Promise<Buffer | undefined> {
    return (await this.#api.get(`/block/${block}/raw`, urgency, MAX_BLOCK_SIZE + SMALL_REPLY))
      ?.body;
  }

  async listMempool(take: (txids: Buffer) => void): Promise<number> {
    const scanner = new TxidListScanner(take);
    const reply = await this.#api.get("/mempool/txids", "live", MEMPOOL_REPLY, scanner.push);
    const rest = reply && jsonOf({ ...reply, body: scanner.end() });
    if (!reply || !Array.isArray(rest)) throw nonsense("/mempool/txids");
    if (rest.length > 0) throw notTxids();
    return reply.wireBytes;
  }

  async recentTxids(): Promise<Hash[] | undefined> {
    return (await this.#api.json("/mempool/recent", txidsSchema, "live"))?.map(({ txid }) => txid);
  }

  async probe(items: WatchedItem[]): Promise<Probed | undefined> {
    if (!this.unmetered) return undefined;
    const some = items.slice(0, this.isLimited ? 1 : PROBES_AT_ONCE);
    const txids: Hash[] = [];
    for (const item of some) txids.push(...(await this.#inMempool(item)));
    return { asked: some.length, txids, spentByUnknown: [] };
  }

  transaction(txid: Hash, urgency: Urgency = "live"): Promise<Buffer | undefined> {
    return this.#hex(`/tx/${txid}/hex`, urgency, MAX_BLOCK_SIZE);
  }

  /** One request answers for a vault's output, and so for all the triggers that compete for it. */
  async lookBack({ txids, outpoints }: Keys, urgency: Urgency = "spare"): Promise<LookBack> {
    const found: PastSpend[] = [];
    const unanswered: Outpoint[] = [];
    for (const outpoint of outpoints) {
      const spender = await this.#spenderOf(outpoint, urgency);
      if (spender === "unknown") unanswered.push(outpoint);
      else if (spender) found.push(spender);
    }
    const answered = outpoints.length > 0 && unanswered.length === 0;
    if (found.length > 0 || (answered && txids.length > FEW_TRIGGERS)) return found;
    for (const txid of txids) {
      // "Not confirmed" is also said of unknown txids; the mempool's list tells them apart.
      const block = blockOf(await this.#api.json(`/tx/${txid}/status`, statusSchema, urgency));
      if (block) found.push({ tx: { txid }, block });
      if (block && txids.length > FEW_TRIGGERS) break;
    }
    if (found.length > 0 || !this.unmetered) return found;
    for (const outpoint of unanswered) if (await this.#isSpent(outpoint, urgency)) return "replay";
    return found;
  }

  async locate(txid: Hash): Promise<TxLocation | undefined> {
    const block = blockOf(await this.#api.json(`/tx/${txid}/status`, statusSchema, "live"));
    return block || (await this.transaction(txid)) ? { txid, block } : undefined;
  }

  async outspends(txid: Hash): Promise<(TxLocation | undefined)[]> {
    const path = `/tx/${txid}/outspends`;
    const outspends = await this.#api.json(path, z.array(outspendSchema), "live", MAX_BLOCK_SIZE);
    if (!outspends) throw nonsense(path);
    return outspends.map(({ spent, txid = null, status }) =>
      spent ? { txid, block: blockOf(status) } : undefined,
    );
  }

  async feeRate(urgency: Urgency = "live", blocks = FEE_TARGET): Promise<number | undefined> {
    const estimates = await this.#api.json("/fee-estimates", estimatesSchema, urgency);
    // A server leaves out the targets that its node has no estimate for. mempool's own backend
    // lacked the route up to v3.3.1, and its fastest fee is the nearest to our target.
    const inTime = Object.entries(estimates ?? {}).findLast(([target]) => Number(target) <= blocks);
    const rate = estimates
      ? (inTime?.[1] ?? Object.values(estimates)[0])
      : (await this.#api.json("/v1/fees/recommended", recommendedSchema, urgency))?.fastestFee;
    return rate && rate > 0 ? rate : undefined;
  }

  async send(raw: Buffer, urgency: Urgency = "live"): Promise<string | undefined> {
    const reply = await this.#api.post("/tx", "text/plain", raw.toString("hex"), urgency);
    // mempool's backend wraps the node's error in JSON of its own.
    if (reply.status === 400)
      return wrappedSchema.safeParse(jsonOf(reply)).data?.error ?? reply.body.toString();
    if (reply.status !== 200) throw new UnexpectedStatus(reply, "/tx");
    if (!isHash(reply.body.toString().trim())) throw nonsense("/tx");
    return undefined;
  }

  async sendPackage(raws: Buffer[], urgency: Urgency = "live"): Promise<PackageReport | undefined> {
    const body = JSON.stringify(raws.map((raw) => raw.toString("hex")));
    for (const path of PACKAGE_PATHS) {
      const reply = await this.#api.post(path, "application/json", body, urgency);
      const report = packageSchema.safeParse(jsonOf(reply)).data;
      if (report) return report;
    }
    return undefined;
  }

  pendingPayments(script: Buffer): Promise<Hash[]> {
    return pendingPayments(this.#api, script);
  }

  async takesPackages(): Promise<boolean> {
    for (const path of PACKAGE_PATHS) {
      const reply = await this.#api.post(path, "application/json", "[]", "spare");
      if (reply.status >= 500) throw new UnexpectedStatus(reply, path);
      if (reply.status === 400 && !NODE_LACKS_CALL.test(reply.body.toString())) return true;
    }
    return false;
  }

  async coin(output: Outpoint): Promise<CoinState> {
    const { txid, vout } = splitOutpoint(output);
    const raw = await this.transaction(txid, "spare");
    const maker = raw && parseWhole(raw);
    if (maker && maker.txid !== txid) throw nonsense("/tx/…/hex");
    const sats = maker?.outputs[vout]?.sats;
    if (sats === undefined) return "missing";
    const spender = await this.#spenderOf(output, "spare");
    if (spender === "unknown" ? await this.#isSpent(output, "spare") : spender) return "spent";
    const status = await this.#api.json(`/tx/${txid}/status`, statusSchema);
    return { state: status?.confirmed ? "confirmed" : "unconfirmed", sats };
  }

  async pendingSpend(
    output: Outpoint,
    urgency: Urgency = "live",
  ): Promise<PendingSpend | undefined> {
    const spender = await this.#spenderOf(output, urgency);
    if (typeof spender !== "object" || spender.block) return undefined;
    const { txid } = spender.tx;
    const priced = await this.#api.json(`/tx/${txid}`, pricedSchema, urgency, MAX_BLOCK_SIZE);
    return priced && { txid, fee: BigInt(priced.fee), vsize: Math.ceil(priced.weight / 4) };
  }

  async #inMempool(item: WatchedItem): Promise<Hash[]> {
    if ("outpoint" in item) {
      const spender = await this.#spenderOf(item.outpoint, "spare");
      return typeof spender === "object" && !spender.block ? [spender.tx.txid] : [];
    }
    if ("script" in item) return pendingPayments(this.#api, item.script);
    if (!(await this.transaction(item.txid, "spare"))) return [];
    const status = await this.#api.json(`/tx/${item.txid}/status`, statusSchema);
    return blockOf(status) ? [] : [item.txid];
  }

  /** All that mempool's backend without electrs can say of a coin. It fails on an unknown txid. */
  async #isSpent(outpoint: Outpoint, urgency: Urgency): Promise<boolean> {
    const { txid, vout } = splitOutpoint(outpoint);
    if (!(await this.#api.json(`/tx/${txid}/status`, statusSchema, urgency))) return false;
    const path = `/tx/${txid}/outspends`;
    const outspends = await this.#api.json(path, z.array(outspendSchema), urgency, MAX_BLOCK_SIZE);
    return outspends?.[vout]?.spent ?? false;
  }

  /** "unknown" from mempool's backend without electrs, which lacks the route or the spender. */
  async #spenderOf(
    outpoint: Outpoint,
    urgency: Urgency,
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
