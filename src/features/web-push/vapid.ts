// The key by which push services know the tower (RFC 8292). Every subscription is bound to it.
import { LRUCache } from "lru-cache";
import { z } from "zod";
import { bareHost, isLocalHost } from "../../core/net/address.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Store } from "../../core/store/store.ts";
import { ensureTowerKey } from "../../core/store/tower-keys.ts";
import { type Clock, HOUR, type Millis } from "../../lib/clock.ts";

/** A token holds for 12 hours. Apple asks that it be renewed at most once an hour. */
const TOKEN_REUSE: Millis = 2 * HOUR;

const keyPair = z.object({ publicKey: z.string(), privateKey: z.string() });
type KeyPair = z.infer<typeof keyPair>;

export interface VapidParts {
  store: Store;
  secret: Secret;
  clock: Clock;
  publicUrl(): string;
}

/** A token has to name a contact, and Apple refuses one at a local name. */
function contactOf(publicUrl: string): string {
  const url = new URL(publicUrl);
  const isUsable = url.protocol === "https:" && !isLocalHost(bareHost(url));
  return isUsable ? url.origin : "mailto:belfry@example.org";
}

export class Vapid {
  readonly #parts: VapidParts;
  readonly #tokens = new LRUCache<string, { header: string; at: Millis }>({ max: 100 });
  #keys: KeyPair | undefined;

  constructor(parts: VapidParts) {
    this.#parts = parts;
  }

  async publicKey(): Promise<string> {
    return (await this.#keyPair()).publicKey;
  }

  /** The `Authorization` header for the push service at `origin`. */
  async authorize(origin: string): Promise<string> {
    const now = this.#parts.clock.now();
    const known = this.#tokens.get(origin);
    if (known && known.at <= now && now < known.at + TOKEN_REUSE) return known.header;
    const { getVapidHeaders } = await import("web-push");
    const { publicKey, privateKey } = await this.#keyPair();
    const contact = contactOf(this.#parts.publicUrl());
    const headers = getVapidHeaders(origin, contact, publicKey, privateKey, "aes128gcm");
    this.#tokens.set(origin, { header: headers.Authorization, at: now });
    return headers.Authorization;
  }

  async #keyPair(): Promise<KeyPair> {
    const { store, secret } = this.#parts;
    const make = async (): Promise<string> =>
      JSON.stringify((await import("web-push")).generateVAPIDKeys());
    this.#keys ??= parseColumn(
      keyPair,
      await ensureTowerKey(store, secret, "vapid", make),
      "the Web Push key",
    );
    return this.#keys;
  }
}
