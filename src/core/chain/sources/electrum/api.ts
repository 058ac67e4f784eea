import { hash as digest } from "node:crypto";
import { LRUCache } from "lru-cache";
import { z } from "zod";
import {
  checkMerkleProof,
  HEADER_SIZE,
  minedAt,
  parseHeader,
} from "../../../../lib/bitcoin/block.ts";
import { fromHex, type Hash, isHash, MalformedError } from "../../../../lib/bitcoin/bytes.ts";
import type { Network } from "../../../../lib/bitcoin/networks.ts";
import {
  type Outpoint,
  outputsOf,
  type ScannedTx,
  scanTransaction,
  splitOutpoint,
} from "../../../../lib/bitcoin/transaction.ts";
import { checkProofOfWork } from "../../../../lib/bitcoin/work.ts";
import type { Urgency } from "../../../net/scheduler.ts";
import type { ProvenBlock, Tip } from "../source.ts";
import { Connection, type ConnectionParts, Refused } from "./connection.ts";
import { HeavyScripts } from "./heavy-scripts.ts";

/** ElectrumX's codes for "you have cost too much", after which it hangs up, and for "too busy". */
const THROTTLED = [-101, -102];
const TRIES_WHEN_THROTTLED = 4;

/** Servers give an unknown txid the same code as any other trouble, so only the words tell. */
const NO_SUCH_TX = /no such mempool|missing transaction|(tx|transaction) not found|unknown txid/i;
const TOO_LARGE = /too (large|long|many)/i;

/** With more entries than this after a coin's own, it is cheaper to ask first if it is unspent. */
const FEW_ENTRIES = 2;

const OP_RETURN = 0x6a;

const hash = z.string().refine(isHash);
const height = z.int().max(999_999_999);
const headerSchema = z.hex().length(2 * HEADER_SIZE);
const tipSchema = z.object({ height: height.nonnegative(), hex: headerSchema });
const entriesSchema = z.array(z.object({ tx_hash: hash, height, fee: z.int().nullish() }));
const coinsSchema = z.array(z.object({ tx_hash: hash, tx_pos: z.int(), height }));
const proofSchema = z.object({ merkle: z.array(hash).max(32), pos: z.uint32() });

/** The SHA-256 of a script, byte-reversed, by which the server indexes it. */
export type ScriptHash = string;

export const scriptHashOf = (script: Buffer): ScriptHash =>
  digest("sha256", script, "buffer").reverse().toString("hex");

export interface HistoryEntry {
  txid: Hash;
  /** Undefined in the mempool. */
  height: number | undefined;
  fee?: number | null | undefined;
}

/** The oldest first. One that is not whole has only unspent coins and the mempool. */
export interface History {
  entries: HistoryEntry[];
  isWhole: boolean;
  /** For one that is not whole: its unspent coins as `txid:vout`, if the server gives those. */
  unspent?: string[] | undefined;
}

export type FetchedTx = ScannedTx & { stripped: Buffer; raw: Buffer };

export const isTooLarge = (error: unknown): boolean =>
  error instanceof Refused && TOO_LARGE.test(error.said);

/** Whether the server answered, and only this one answer is of no use. */
export const isBadAnswer = (error: unknown): boolean =>
  error instanceof Refused || error instanceof MalformedError;

/** What an Electrum server can be asked. Transactions and confirmations are checked as they come. */
export class ElectrumApi {
  notified = (_method: string, _params: unknown): void => {};
  /** Called when a connection ends, and its subscriptions with it. */
  disconnected = (): void => {};
  readonly #parts: ConnectionParts;
  readonly #network: Network;
  readonly #headers = new LRUCache<Hash, Buffer>({ max: 100 });
  readonly #transactions = new LRUCache<Hash, FetchedTx>({
    maxSize: 4_000_000,
    sizeCalculation: ({ raw }) => 2 * raw.length + 500,
  });
  readonly #heavy: HeavyScripts;
  #connection: Promise<Connection> | undefined;

  constructor(parts: ConnectionParts, network: Network) {
    this.#parts = parts;
    this.#network = network;
    this.#heavy = new HeavyScripts(parts.clock);
  }

  /** The open connection, or a new one. */
  connection(): Promise<Connection> {
    if (this.#connection) return this.#connection;
    const opening = Connection.open(this.#parts, (method, params) => this.notified(method, params));
    this.#connection = opening;
    opening
      .then(({ ended }) => ended)
      .catch(() => {
        this.#connection = undefined;
        this.disconnected();
      });
    return opening;
  }

  async call<T>(
    schema: z.ZodType<T>,
    urgency: Urgency,
    method: string,
    ...params: unknown[]
  ): Promise<T> {
    const { gate, signal } = this.#parts;
    for (let tries = 1; ; tries++) {
      const permit = await gate.enter(urgency, signal);
      try {
        const parsed = schema.safeParse(await this.#request(method, params));
        if (!parsed.success) throw new MalformedError(`its reply to ${method} makes no sense`);
        permit.served();
        return parsed.data;
      } catch (error) {
        if (!(error instanceof Refused)) throw error;
        if (!THROTTLED.includes(error.code)) {
          permit.served();
          throw error;
        }
        permit.throttled(undefined);
        if (tries === TRIES_WHEN_THROTTLED) throw new Error(`it is throttling us (${error.code})`);
      }
    }
  }

  /** Also subscribes to new tips. */
  async tip(urgency: Urgency = "block"): Promise<Tip> {
    const { height, hex } = await this.call(tipSchema, urgency, "blockchain.headers.subscribe");
    return { hash: parseHeader(this.#keepHeader(hex)).hash, height };
  }

  async headerAt(height: number, urgency: Urgency): Promise<Buffer | undefined> {
    try {
      return this.#keepHeader(
        await this.call(headerSchema, urgency, "blockchain.block.header", height),
      );
    } catch (error) {
      if (error instanceof Refused && (await this.tip(urgency)).height < height) return undefined;
      throw error;
    }
  }

  /** A server finds headers only by height, so this has those that it gave lately. */
  recentHeader(block: Hash): Buffer | undefined {
    return this.#headers.get(block);
  }

  /** Always asks, so that the answer also shows whether the server still has it. */
  async transaction(txid: Hash, urgency: Urgency): Promise<FetchedTx | undefined> {
    try {
      const raw = fromHex(await this.call(z.string(), urgency, "blockchain.transaction.get", txid));
      const transaction = { ...scanTransaction(raw), raw };
      if (transaction.txid !== txid) throw new MalformedError("it sent a different transaction");
      this.#transactions.set(txid, transaction);
      return transaction;
    } catch (error) {
      if (error instanceof Refused && NO_SUCH_TX.test(error.said)) return undefined;
      throw error;
    }
  }

  async contentsOf(txid: Hash, urgency: Urgency): Promise<FetchedTx | undefined> {
    return this.#transactions.get(txid) ?? this.transaction(txid, urgency);
  }

  /** Undefined if the server does not know the transaction that made the coin. */
  async scriptOfCoin(coin: Outpoint, urgency: Urgency): Promise<ScriptHash | undefined> {
    const { txid, vout } = splitOutpoint(coin);
    const maker = await this.contentsOf(txid, urgency);
    const script = maker && outputsOf(maker.stripped)[vout]?.script;
    return script && scriptHashOf(script);
  }

  /** A script in whose history a transaction shows. Undefined if the server does not know it. */
  async scriptShowing(txid: Hash, urgency: Urgency): Promise<ScriptHash | undefined> {
    const transaction = await this.transaction(txid, urgency);
    if (!transaction) return undefined;
    // OP_RETURN outputs are not indexed, and everybody shares the short script of an anchor.
    const output = outputsOf(transaction.stripped).find(
      ({ script }) => script.length > 4 && script[0] !== OP_RETURN,
    );
    if (output) return scriptHashOf(output.script);
    return this.scriptOfCoin(transaction.spends[0] as Outpoint, urgency);
  }

  async history(script: ScriptHash, urgency: Urgency): Promise<History> {
    const ask = <T>(schema: z.ZodType<T>, method: string): Promise<T> =>
      this.call(schema, urgency, `blockchain.scripthash.${method}`, script);
    try {
      return { entries: entriesOf(await ask(entriesSchema, "get_history")), isWhole: true };
    } catch (error) {
      if (!isTooLarge(error)) throw error;
    }
    const coins = await this.coins(script, urgency).catch(unlessRefused);
    const pending = await ask(entriesSchema, "get_mempool").catch(unlessRefused);
    const unspent = coins?.map(({ tx_hash, tx_pos }) => `${tx_hash}:${tx_pos}`);
    return { entries: entriesOf([...(coins ?? []), ...(pending ?? [])]), isWhole: false, unspent };
  }

  coins(script: ScriptHash, urgency: Urgency): Promise<z.infer<typeof coinsSchema>> {
    return this.call(coinsSchema, urgency, "blockchain.scripthash.listunspent", script);
  }

  /** The entry of a script's history that spends one of its coins. */
  async spenderIn(
    { entries }: History,
    script: ScriptHash,
    coin: Outpoint,
    urgency: Urgency,
  ): Promise<HistoryEntry | undefined> {
    const { txid, vout } = splitOutpoint(coin);
    const made = entries.find((entry) => entry.txid === txid);
    const later = entries.filter(
      (entry) => entry !== made && (!made || rankOf(entry) >= rankOf(made)),
    );
    if (later.length > FEW_ENTRIES) {
      const coins = await this.coins(script, urgency).catch(unlessRefused);
      if (coins?.some(({ tx_hash, tx_pos }) => tx_hash === txid && tx_pos === vout))
        return undefined;
    }
    for (const entry of later) {
      const transaction = await this.contentsOf(entry.txid, urgency);
      if (!transaction && entry.height !== undefined) throw withheld();
      if (transaction?.spends.some((spent) => spent.equals(coin))) return entry;
    }
    return undefined;
  }

  /** These transactions, each proved to be in the block that has `header`, in the block's order. */
  async proveIn(
    header: Buffer | undefined,
    height: number,
    txids: Hash[],
    urgency: Urgency,
  ): Promise<ProvenBlock> {
    if (!header) throw new MalformedError(`it has no block ${height}, which it named itself`);
    const parsed = parseHeader(header);
    checkProofOfWork(this.#network, parsed);
    const proven: { transaction: FetchedTx; pos: number }[] = [];
    for (const txid of txids) {
      const [transaction, { merkle, pos }] = await Promise.all([
        this.contentsOf(txid, urgency),
        this.call(proofSchema, urgency, "blockchain.transaction.get_merkle", txid, height),
      ]);
      if (!transaction) throw withheld();
      checkMerkleProof(header, transaction.stripped, merkle, pos);
      proven.push({ transaction, pos });
    }
    const transactions = proven.sort((a, b) => a.pos - b.pos).map(({ transaction }) => transaction);
    return { header: parsed, height, minedAt: minedAt(header), transactions };
  }

  async proveAt(height: number, txids: Hash[], urgency: Urgency): Promise<ProvenBlock> {
    return this.proveIn(await this.headerAt(height, urgency), height, txids, urgency);
  }

  async #request(method: string, params: unknown[]): Promise<unknown> {
    const connection = await this.connection();
    const request = (): Promise<unknown> => connection.call(method, params);
    const isOfScript = method.startsWith("blockchain.scripthash.");
    return isOfScript ? this.#heavy.ask(method, String(params[0]), request) : request();
  }

  #keepHeader(hex: string): Buffer {
    const bytes = Buffer.from(hex, "hex");
    this.#headers.set(parseHeader(bytes).hash, bytes);
    return bytes;
  }
}

const withheld = (): Error => new MalformedError("it withholds a transaction that it lists");

const rankOf = ({ height }: HistoryEntry): number => height ?? Number.MAX_SAFE_INTEGER;

/** In the mempool, a server gives the height as 0, or as -1 for the child of another entry there. */
function entriesOf(listed: z.infer<typeof entriesSchema>): HistoryEntry[] {
  const entries = listed.map(({ tx_hash: txid, height, fee }): [Hash, HistoryEntry] => [
    txid,
    { txid, height: height > 0 ? height : undefined, fee },
  ]);
  return [...new Map(entries).values()].sort((a, b) => rankOf(a) - rankOf(b));
}

function unlessRefused(error: unknown): undefined {
  if (!(error instanceof Refused)) throw error;
}
