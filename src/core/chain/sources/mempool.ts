import { once } from "node:events";
import { isIP } from "node:net";
import { connect as startTls } from "node:tls";
import { z } from "zod";
import { isHash } from "../../../lib/bitcoin/bytes.ts";
import { MINUTE, type Millis, SECOND, steadyNow } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import type { Finding } from "../../../lib/finding.ts";
import { bareHost, baseOf, basicAuth, credentialsOf } from "../../net/address.ts";
import { Loop } from "../../scheduler/loop.ts";
import { EsploraSource, MEMPOOL_REPLY } from "./esplora.ts";
import { parseApiAddress, type ServerParts, type SourceKind } from "./kind.ts";
import { keepLinked, type Link } from "./link.ts";
import type { News } from "./source.ts";

/** While the feed flows, even a short list is fetched this many times less often. */
const BACKSTOP_FACTOR = 15;

/** A feed that has said nothing for this long may have stalled, even if pings are answered. */
const QUIET: Millis = 10 * SECOND;

const txids = z.array(z.string().refine(isHash)).default([]);
const frameSchema = z.object({
  block: z.unknown().optional(),
  blocks: z.unknown().optional(),
  "mempool-txids": z
    .object({ sequence: z.number(), added: txids, removed: txids, mined: txids })
    .extend({ replaced: z.array(z.object({ replaced: z.unknown(), by: z.unknown() })).default([]) })
    .optional(),
});

type Frame = z.output<typeof frameSchema>;

export const mempool: SourceKind = (address) => ({
  ...parseApiAddress(address),
  open: (parts) => new MempoolSource(parts),
});

/**
 * A mempool.space server: its REST API, and its websocket for news. We subscribe to every txid
 * rather than to ours, so the feed tells the server nothing.
 */
export class MempoolSource extends EsploraSource {
  readonly #parts: ServerParts;
  #sequence: number | undefined;
  #flowedAt: Millis | undefined;
  #outOfSync = false;

  constructor(given: ServerParts) {
    const url = new URL(given.url);
    url.pathname = `${url.pathname.replace(/(\/api)?\/*$/, "")}/api`;
    const parts = { ...given, url };
    super(parts);
    this.#parts = parts;
  }

  override get isPushing(): boolean {
    return this.#flowedAt !== undefined;
  }

  override get mempoolPeriod(): Millis {
    return super.mempoolPeriod * (this.isPushing ? BACKSTOP_FACTOR : 1);
  }

  async listen(news: News): Promise<void> {
    const { clock, gate } = this.#parts;
    let resyncedAt = Number.NEGATIVE_INFINITY;
    // Resynchronising is paced, so that a feed full of gaps cannot use up the budget.
    const resync = new Loop(this.#parts, {
      purpose: `resynchronise with ${this.name}`,
      period: () => SECOND,
      step: async () => {
        if (this.#flowedAt !== undefined && steadyNow(clock) - this.#flowedAt > QUIET)
          this.#markOutOfSync();
        if (!this.#outOfSync || steadyNow(clock) - resyncedAt < gate.pollPeriod) return;
        this.#outOfSync = false;
        resyncedAt = steadyNow(clock);
        news.interrupted();
      },
    });
    const linked = keepLinked(this.#parts, {
      name: this.name,
      longestPause: this.unmetered ? 5 * SECOND : MINUTE,
      connect: () =>
        this.#connect((frame) => {
          this.#hear(frame, news);
          if (this.#outOfSync) resync.wake();
        }),
      changed: () => {
        this.#sequence = undefined;
        this.#markOutOfSync();
        resync.wake();
      },
    });
    await Promise.all([resync.run(), linked]);
  }

  async checkUp(): Promise<Finding[]> {
    try {
      let answered = (): void => {};
      const link = await this.#connect(() => answered());
      const silence = AbortSignal.timeout(this.#parts.outbound.patience);
      const answer = new Promise<void>((resolve, reject) => {
        answered = resolve;
        silence.onabort = () => reject(new Error("it says nothing"));
      });
      link.ping();
      await Promise.race([answer, link.ended]).finally(link.close);
      return [{ level: "ok", text: "Its websocket answers." }];
    } catch (error) {
      const text = `Its websocket fails (${reasonOf(error)}), so it is only polled. Let /api/v1/ws through any proxy, or use it as an esplora source.`;
      return [{ level: "problem", text }];
    }
  }

  #markOutOfSync(): void {
    this.#outOfSync = true;
    this.#flowedAt = undefined;
  }

  #hear(frame: Frame | undefined, news: News): void {
    if (!frame) this.#markOutOfSync();
    if (frame?.block !== undefined || frame?.blocks !== undefined) news.block();
    const delta = frame?.["mempool-txids"];
    if (!delta) return;
    const replaced = delta.replaced.map((pair) => pair.replaced).filter(isHash);
    const replacements = delta.replaced.map((pair) => pair.by).filter(isHash);
    news.entered([...delta.added, ...replacements]);
    news.left([...delta.removed, ...delta.mined, ...replaced]);
    // The first frame has nothing to follow on from, so what came before it is in doubt as well.
    if (delta.sequence - 1 === this.#sequence) this.#flowedAt = steadyNow(this.#parts.clock);
    else this.#markOutOfSync();
    this.#sequence = delta.sequence;
  }

  /** `hear` gets undefined for a frame that cannot be read. */
  async #connect(hear: (frame: Frame | undefined) => void): Promise<Link> {
    const { url, outbound, signal } = this.#parts;
    const { WebSocket } = await import("ws");
    const [host, secure] = [bareHost(url), url.protocol === "https:"];
    const socket = await outbound.dial(host, Number(url.port) || (secure ? 443 : 80), signal);
    const servername = isIP(host) ? "" : host;
    const ws = new WebSocket(`${baseOf(url).replace(/^http/, "ws")}/v1/ws${url.search}`, {
      createConnection: () => (secure ? startTls({ socket, host, servername }) : socket),
      headers: { "user-agent": "belfry", ...basicAuth(credentialsOf(url)) },
      maxPayload: MEMPOOL_REPLY,
    });
    const ended = new Promise<never>((_, reject) => {
      ws.on("error", reject).on("close", () => reject(new Error("it hung up")));
    });
    let heard = 0;
    ws.on("message", (data) => {
      heard++;
      hear(parseFrame(String(data)));
    });
    socket.setTimeout(outbound.patience, () => socket.destroy(new Error("no reply in time")));
    const close = (): void => ws.terminate();
    await Promise.race([once(ws, "open", { signal }), ended]).catch((error: unknown) => {
      close();
      throw error;
    });
    socket.setTimeout(0);
    const send = (message: object): void => ws.send(JSON.stringify(message));
    send({ action: "want", data: ["blocks"] });
    send({ "track-mempool-txids": true });
    return { ended, close, heard: () => heard, ping: () => send({ action: "ping" }) };
  }
}

function parseFrame(text: string): Frame | undefined {
  try {
    return frameSchema.parse(JSON.parse(text));
  } catch {
    return undefined;
  }
}
