import { LRUCache } from "lru-cache";
import { type Clock, MINUTE, type Millis, steadyNow } from "../../../../lib/clock.ts";
import { Refused, Unanswered } from "./connection.ts";

/** The first strike may be a bystander's. The later ones are earned alone. */
const STRIKES = 3;

/** Each new try costs every other script a connection, so tries are rare. */
const REST: Millis = 30 * MINUTE;

interface Suspect {
  method: string;
  strikes: number;
  struckAt: Millis;
}

/**
 * Finds the scripts that a server cannot answer for. electrs has no limit on a history: it works
 * until we give up, and the requests that wait behind that one fail with it. So each script that was
 * waiting is asked for again alone, and one that keeps failing is treated as too large.
 */
export class HeavyScripts {
  readonly #clock: Clock;
  readonly #suspects = new LRUCache<string, Suspect>({ max: 10_000 });
  #turn: Promise<unknown> = Promise.resolve();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  ask(method: string, script: string, request: () => Promise<unknown>): Promise<unknown> {
    const suspect = this.#suspects.get(script);
    if (!suspect) return this.#try(method, script, request);
    if (suspect.strikes >= STRIKES && steadyNow(this.#clock) - suspect.struckAt < REST)
      return Promise.reject(new Refused(method, 0, "the history takes too long"));
    const answer = this.#turn.then(() => this.#try(method, script, request));
    this.#turn = answer.catch(() => {});
    return answer;
  }

  async #try(method: string, script: string, request: () => Promise<unknown>): Promise<unknown> {
    try {
      const answer = await request();
      if (this.#suspects.get(script)?.method === method) this.#suspects.delete(script);
      return answer;
    } catch (error) {
      if (error instanceof Unanswered) {
        const strikes = (this.#suspects.get(script)?.strikes ?? 0) + 1;
        this.#suspects.set(script, { method, strikes, struckAt: steadyNow(this.#clock) });
      }
      throw error;
    }
  }
}
