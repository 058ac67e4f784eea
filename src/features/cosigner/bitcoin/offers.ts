import { LRUCache } from "lru-cache";
import { type Clock, MINUTE, type Millis } from "../../../lib/clock.ts";

/** Long enough for a program to sign a PSBT and hand it in. */
const LIFETIME: Millis = MINUTE;
const MOST_COINS = 20_000;

/**
 * The coins of the PSBTs that this instance has lately built without setting anything aside. The
 * next PSBT takes other coins if there are enough, so that two payments made at once do not conflict.
 */
export class Offers {
  readonly #offeredAt = new LRUCache<string, Millis>({ max: MOST_COINS });
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  add(coins: string[]): void {
    for (const coin of coins) this.#offeredAt.set(coin, this.#clock.now());
  }

  has(coin: string): boolean {
    const at = this.#offeredAt.get(coin);
    return at !== undefined && this.#clock.now() - at < LIFETIME;
  }
}
