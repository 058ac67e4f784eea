import { LRUCache } from "lru-cache";
import { z } from "zod";
import { groupBy, inBatches } from "../../../../lib/batches.ts";
import { parseHeader } from "../../../../lib/bitcoin/block.ts";
import { type Hash, isHash } from "../../../../lib/bitcoin/bytes.ts";
import type { Network } from "../../../../lib/bitcoin/networks.ts";
import {
  type Outpoint,
  outpoint,
  outputsOf,
  parseWhole,
  type ScannedTx,
  splitOutpoint,
} from "../../../../lib/bitcoin/transaction.ts";
import { type Millis, SECOND } from "../../../../lib/clock.ts";
import { SetupError } from "../../../../lib/errors.ts";
import type { Finding } from "../../../../lib/finding.ts";
import { bareHost, isLocalHost } from "../../../net/address.ts";
import type { Urgency } from "../../../net/scheduler.ts";
import { urlOf } from "../../../net/typed-url.ts";
import { packTxids } from "../../mempool/mirror.ts";
import type { PackageReport } from "../../reception.ts";
import {
  type Coverage,
  type HistoryQuery,
  type HistorySource,
  MOST_TRANSACTIONS,
  type Payment,
  paymentOf,
} from "../history.ts";
import { type SourceKind, takeDirect, takeParameter } from "../kind.ts";
import { keepLinked } from "../link.ts";
import {
  type BlockId,
  type CoinState,
  FEE_TARGET,
  FEW_TRIGGERS,
  type Keys,
  type Limit,
  type LookBack,
  type News,
  type OldBlock,
  type PastSpend,
  type PendingSpend,
  type ProvenBlock,
  type Source,
  type Tip,
  type TxLocation,
  type WatchList,
} from "../source.ts";
import { ElectrumApi, type FetchedTx, type HistoryEntry, scriptHashOf } from "./api.ts";
import { type ConnectionParts, Refused } from "./connection.ts";
import { limitsOf } from "./limits.ts";
import { Subscriptions } from "./subscriptions.ts";

const NO_SUCH_METHOD = { code: -32601, words: /unknown method|method not found/i };

const packageSchema = z.object({
  success: z.boolean(),
  errors: z.array(z.object({ txid: z.string(), error: z.string() })).nullish(),
});

export const electrum: SourceKind = (address) => {
  const url = urlOf(address);
  if (!url || !["ssl:", "tcp:"].includes(url.protocol) || !Number(url.port))
    throw new SetupError("write an Electrum server as ssl://host:50002 or tcp://host:50001");
  const direct = takeDirect(url, { isNode: true });
  const fingerprint = takeParameter(url, "fingerprint")?.replaceAll(":", "").toLowerCase();
  const [stray] = url.searchParams.keys();
  if (stray)
    throw new SetupError(`an Electrum server takes fingerprint and proxy, but not "${stray}"`);
  if (fingerprint !== undefined && (!isHash(fingerprint) || url.protocol !== "ssl:"))
    throw new SetupError(
      "fingerprint must be the SHA-256 of an ssl:// server's certificate, in hex",
    );
  return {
    url,
    direct,
    budget: undefined,
    open: (parts, network) => new ElectrumSource({ ...parts, fingerprint }, network),
  };
};

/** An Electrum server. It has no whole blocks, and shows only what touches the watched scripts. */
class ElectrumSource implements Source {
  readonly name: string;
  readonly unmetered = true;
  readonly historySources: HistorySource[];
  readonly #parts: ConnectionParts;
  readonly #api: ElectrumApi;
  /** By height, what look-backs found. A feature may ask for that block as proof. */
  readonly #foundAt = new LRUCache<number, Hash[]>({ max: 1000 });
  #subscriptions: Subscriptions | undefined;
  #linked = false;

  constructor(parts: ConnectionParts, network: Network) {
    this.name = parts.name;
    this.#parts = parts;
    this.#api = new ElectrumApi(parts, network);
    this.historySources = [
      { rank: 1, appetite: 1, fetchHistory: (query) => this.#fetchHistory(query) },
    ];
  }

  /** The server announces its tips, so polling is only a backstop. */
  get tipPeriod(): Millis {
    return Math.max(this.#linked ? 5 * SECOND : 0, this.#parts.gate.pollPeriod);
  }

  /** The list is made here, and costs no request. */
  readonly mempoolPeriod: Millis = SECOND;

  get isLimited(): boolean {
    return this.#parts.gate.isLimited;
  }

  get isPushing(): boolean {
    return this.#linked;
  }

  tip(): Promise<Tip> {
    return this.#api.tip();
  }

  async hashAt(height: number, urgency: Urgency): Promise<Hash | undefined> {
    const header = await this.#api.headerAt(height, urgency);
    return header && parseHeader(header).hash;
  }

  async header(block: Hash, old?: OldBlock): Promise<Buffer | undefined> {
    if (old) return this.#api.recentHeader(block) ?? this.#api.headerAt(old.height, old.urgency);
    if (!this.#api.recentHeader(block)) await this.tip();
    return this.#api.recentHeader(block);
  }

  /** It waits for the subscriptions, so that the cursor never passes what has not been asked for. */
  async provenBlock({ hash, height }: BlockId, urgency: Urgency): Promise<ProvenBlock | undefined> {
    const header = this.#api.recentHeader(hash) ?? (await this.#api.headerAt(height, urgency));
    if (!header || parseHeader(header).hash !== hash) return undefined;
    await this.#subscriptions?.settled();
    const watched = this.#subscriptions?.txidsAt(height) ?? [];
    const txids = new Set([...watched, ...(this.#foundAt.get(height) ?? [])]);
    this.#foundAt.delete(height);
    return this.#api.proveIn(header, height, [...txids], urgency);
  }

  async listMempool(take: (txids: Buffer) => void): Promise<number> {
    await this.#api.connection();
    await this.#subscriptions?.settled();
    take(packTxids(this.#subscriptions?.txidsAt(undefined) ?? []));
    return 0;
  }

  async transaction(txid: Hash, urgency: Urgency = "live"): Promise<Buffer | undefined> {
    return (await this.#api.transaction(txid, urgency))?.raw;
  }

  mempoolTransactions(txids: Hash[]): Promise<ScannedTx[]> {
    const fetch = async (some: Hash[]): Promise<FetchedTx[]> => {
      const found = await Promise.all(some.map((txid) => this.#api.contentsOf(txid, "block")));
      return found.filter((transaction) => transaction !== undefined);
    };
    return inBatches(txids, fetch, 10);
  }

  async lookBack({ txids, outpoints }: Keys, urgency: Urgency = "spare"): Promise<LookBack> {
    const entries: HistoryEntry[] = [];
    let isAnswered = outpoints.length > 0;
    for (const coin of outpoints) {
      const spender = await this.#spenderOf(coin, urgency);
      if (spender === "unknown") isAnswered = false;
      else if (spender) entries.push(spender);
    }
    const skipsTriggers = entries.length > 0 || (isAnswered && txids.length > FEW_TRIGGERS);
    for (const txid of skipsTriggers ? [] : txids) {
      const entry = await this.#entryOf(txid, urgency);
      if (entry) entries.push(entry);
    }
    const spends: PastSpend[] = [];
    for (const { txid, height } of entries) {
      const tx = await this.#api.contentsOf(txid, urgency);
      const { block } = await this.#locationOf({ txid, height }, urgency);
      if (block)
        this.#foundAt.set(block.height, [...(this.#foundAt.get(block.height) ?? []), txid]);
      if (tx) spends.push({ tx, block });
    }
    return spends;
  }

  async locate(txid: Hash): Promise<TxLocation | undefined> {
    const entry = await this.#entryOf(txid, "live");
    return entry && this.#locationOf(entry, "live");
  }

  async outspends(txid: Hash, vouts: number[]): Promise<(TxLocation | undefined)[]> {
    const spends: (TxLocation | undefined)[] = [];
    for (const vout of vouts) {
      const spender = await this.#spenderOf(outpoint(txid, vout), "live");
      if (spender === "unknown") spends[vout] = await this.#spendWithoutHistory(txid, vout);
      else if (spender) spends[vout] = await this.#locationOf(spender, "live");
    }
    return spends;
  }

  async feeRate(urgency: Urgency = "live", blocks = FEE_TARGET): Promise<number | undefined> {
    const perKilobyte = await this.#api.call(z.number(), urgency, "blockchain.estimatefee", blocks);
    return perKilobyte > 0 ? perKilobyte * 100_000 : undefined;
  }

  async send(raw: Buffer, urgency: Urgency = "live"): Promise<string | undefined> {
    try {
      const txid = z.string().refine(isHash);
      await this.#api.call(txid, urgency, "blockchain.transaction.broadcast", raw.toString("hex"));
      return undefined;
    } catch (error) {
      if (error instanceof Refused) return nodeWordsIn(error);
      throw error;
    }
  }

  /** romanz/electrs has this method though it speaks protocol 1.4, so every server is asked. */
  async sendPackage(raws: Buffer[], urgency: Urgency = "live"): Promise<PackageReport | undefined> {
    try {
      const [method, hexes] = [
        "blockchain.transaction.broadcast_package",
        raws.map((raw) => raw.toString("hex")),
      ];
      const { success, errors } = await this.#api.call(packageSchema, urgency, method, hexes);
      return {
        package_msg: success ? "success" : "transaction failed",
        "tx-results": Object.fromEntries((errors ?? []).map((one) => [one.txid, one])),
      };
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      if (error.code === NO_SUCH_METHOD.code || NO_SUCH_METHOD.words.test(error.said))
        return undefined;
      return { package_msg: nodeWordsIn(error), "tx-results": {} };
    }
  }

  async takesPackages(): Promise<boolean> {
    return (await this.sendPackage([], "spare")) !== undefined;
  }

  async coin(output: Outpoint): Promise<CoinState> {
    const { txid, vout } = splitOutpoint(output);
    const maker = await this.#api.transaction(txid, "spare");
    const made = maker && outputsOf(maker.stripped)[vout];
    if (!made) return "missing";
    const coins = await this.#api.coins(scriptHashOf(made.script), "spare");
    const found = coins.find(({ tx_hash, tx_pos }) => tx_hash === txid && tx_pos === vout);
    return found
      ? { state: found.height > 0 ? "confirmed" : "unconfirmed", sats: made.sats }
      : "spent";
  }

  async pendingSpend(
    output: Outpoint,
    urgency: Urgency = "live",
  ): Promise<PendingSpend | undefined> {
    const spender = await this.#spenderOf(output, urgency);
    if (typeof spender !== "object" || spender.height !== undefined) return undefined;
    const { txid, fee } = spender;
    const transaction = await this.#api.contentsOf(txid, urgency);
    if (!transaction || typeof fee !== "number") return undefined;
    return { txid, fee: BigInt(fee), vsize: parseWhole(transaction.raw).vsize };
  }

  async listen(news: News, watchList: WatchList): Promise<void> {
    const subscriptions = new Subscriptions(this.#parts, this.#api, news, watchList);
    this.#subscriptions = subscriptions;
    this.#api.disconnected = () => subscriptions.disconnected();
    this.#api.notified = (method, params) => {
      if (method === "blockchain.headers.subscribe") news.block();
      if (method === "blockchain.scripthash.subscribe") subscriptions.changed(params);
    };
    const linking = keepLinked(this.#parts, {
      name: this.name,
      longestPause: 10 * SECOND,
      connect: () => this.#api.connection(),
      changed: (up) => {
        this.#linked = up;
        if (up) subscriptions.reconnected();
        news.interrupted();
      },
    });
    await Promise.all([linking, subscriptions.run()]);
  }

  limits(): Limit[] {
    return this.#subscriptions ? limitsOf(this.#subscriptions.backlog) : [];
  }

  async checkUp(): Promise<Finding[]> {
    const { url } = this.#parts;
    const { software } = await this.#api.connection();
    await this.#api.history(scriptHashOf(Buffer.from("belfry doctor")), "live");
    const findings: Finding[] = [
      { level: "ok", text: `It runs ${software}, and will learn every script that is watched.` },
    ];
    const host = bareHost(url);
    if (url.protocol === "tcp:" && !isLocalHost(host) && !host.endsWith(".onion")) {
      const text = "Anyone on the way can read or change its answers. Use its ssl:// port.";
      findings.push({ level: "warning", text });
    }
    if ((await this.feeRate()) === undefined) {
      const text = "It has no fee estimate yet, so a rescue raises its fee by the deadline alone.";
      findings.push({ level: "warning", text });
    }
    return findings;
  }

  async #spenderOf(
    coin: Outpoint,
    urgency: Urgency,
  ): Promise<HistoryEntry | "unknown" | undefined> {
    const script = await this.#api.scriptOfCoin(coin, urgency);
    if (!script) return "unknown";
    const history = await this.#api.history(script, urgency);
    const spender = await this.#api.spenderIn(history, script, coin, urgency);
    return spender ?? (history.isWhole ? undefined : "unknown");
  }

  /** With no history to search, a script's coins still show whether one is spent, but not by what. */
  async #spendWithoutHistory(txid: Hash, vout: number): Promise<TxLocation | undefined> {
    const script = await this.#api.scriptOfCoin(outpoint(txid, vout), "live");
    if (!script) throw new Error("it does not know the transaction");
    const coins = await this.#api.coins(script, "live");
    const isThere = coins.some(({ tx_hash, tx_pos }) => tx_hash === txid && tx_pos === vout);
    return isThere ? undefined : { txid: null, block: undefined };
  }

  async #entryOf(txid: Hash, urgency: Urgency): Promise<HistoryEntry | undefined> {
    const script = await this.#api.scriptShowing(txid, urgency);
    if (!script) return undefined;
    const { entries } = await this.#api.history(script, urgency);
    // A server's node has a transaction a moment before its index does.
    return entries.find((entry) => entry.txid === txid) ?? { txid, height: undefined };
  }

  async #locationOf({ txid, height }: HistoryEntry, urgency: Urgency): Promise<TxLocation> {
    if (height === undefined) return { txid, block: undefined };
    const { header } = await this.#api.proveAt(height, [txid], urgency);
    return { txid, block: { hash: header.hash, height } };
  }

  async #fetchHistory({ scripts, take }: HistoryQuery): Promise<Coverage> {
    let coverage: Coverage = "full";
    for (const script of scripts) {
      const { entries, isWhole } = await this.#api.history(scriptHashOf(script), "spare");
      if (!isWhole || entries.length > MOST_TRANSACTIONS) coverage = "partial";
      const newest = entries.slice(-MOST_TRANSACTIONS);
      for (const [height, group] of groupBy(newest, (entry) => entry.height)) {
        const txids = group.map(({ txid }) => txid);
        if (height === undefined) {
          const found = await Promise.all(txids.map((txid) => this.#api.contentsOf(txid, "spare")));
          await take({ payments: found.flatMap((one) => (one ? [paymentIn(one)] : [])) });
          continue;
        }
        const { header, minedAt, transactions } = await this.#api.proveAt(height, txids, "spare");
        const block = { hash: header.hash, height };
        await take({ payments: transactions.map(paymentIn), block, minedAt });
      }
    }
    return coverage;
  }
}

function paymentIn({ txid, spends, stripped, raw }: FetchedTx): Payment {
  return paymentOf(txid, spends, outputsOf(stripped), raw);
}

/** ElectrumX puts a sentence of its own before the node's reason, and the transaction after it. */
function nodeWordsIn({ said }: Refused): string {
  return said.replace(/^the .* was rejected by network rules\.\s*|\s*\[[0-9a-f]+\]\s*$/gi, "");
}
