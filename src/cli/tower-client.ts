import type { Command } from "commander";
import { shellToken } from "../core/accounts/tokens.ts";
import { baseOf } from "../core/net/address.ts";
import { jsonOf, Outbound } from "../core/net/outbound.ts";
import { peekSecret } from "../core/store/secret.ts";
import { MINUTE, type Millis, systemClock } from "../lib/clock.ts";
import { reasonOf, SetupError } from "../lib/errors.ts";
import { readData, readTowerUrl } from "./places.ts";
import { Settings } from "./settings.ts";
import { parseProxy, parseToken } from "./values.ts";

/** What is sent may wait for its turn at the tower's threads, and a small host derives keys slowly. */
const WORK_PATIENCE: Millis = 5 * MINUTE;

/** A tower, by its URL or by its data on this machine. */
export interface TowerLocation {
  url?: string | undefined;
  folder?: string | undefined;
}

interface ClientOptions {
  /** The tower to ask, if the flags name none. */
  fallback?: TowerLocation | undefined;
  patience?: Millis;
}

/** Calls a running tower's API: any tower with a key, or this machine's with its secret. */
export class TowerClient {
  readonly place: TowerLocation;
  /** True without an API key, when the tower's secret stands in for one. */
  readonly actsAsOwner: boolean;
  readonly #patience: Millis | undefined;
  readonly #url: URL;
  readonly #token: () => string;
  readonly #proxy: URL | undefined;

  constructor(
    command: Command,
    env: NodeJS.ProcessEnv,
    { fallback, patience }: ClientOptions = {},
  ) {
    const settings = new Settings(command, env);
    const remembered = settings.value("db-folder", String) === undefined ? fallback : undefined;
    const named = settings.value("tower", String) ?? remembered?.url;
    const apiKey = settings.value("api-key", parseToken);
    // A token made from the secret grants the owner's rights, so it never goes to a typed URL.
    if (named && !apiKey) {
      throw new SetupError(
        "--tower needs an API key, in BELFRY_API_KEY. Make your own in the dashboard, under API keys.",
      );
    }
    const data = readData(command, env);
    const { folder = data.folder } = remembered ?? {};
    this.#url = readTowerUrl(command, env, named, folder);
    this.place = named ? { url: baseOf(this.#url) } : { folder };
    this.actsAsOwner = !apiKey;
    this.#patience = patience;
    this.#proxy = named ? settings.value("proxy", parseProxy) : undefined;
    const secret = apiKey ? undefined : peekSecret(folder, data.secretKey);
    if (!apiKey && !secret) {
      throw new SetupError(
        `There is no secret.key in ${folder}. Give the tower's --db-folder, or BELFRY_API_KEY.`,
      );
    }
    this.#token = () => (secret ? shellToken(secret, systemClock.now()) : (apiKey as string));
  }

  /** `path` follows `/api/`. An error reply becomes a `SetupError` that names flags, not fields. */
  async call<Reply>(
    method: string,
    path: string,
    content?: Buffer | object,
    headers: Record<string, string> = {},
  ): Promise<Reply> {
    const outbound = new Outbound({ proxy: this.#proxy, patience: this.#patience });
    const patience = this.#patience ?? (content ? WORK_PATIENCE : undefined);
    const isFile = Buffer.isBuffer(content);
    const type = isFile ? "application/octet-stream" : "application/json";
    const reply = await outbound
      .call({
        method,
        url: `${baseOf(this.#url)}/api/${path}`,
        headers: { authorization: `Bearer ${this.#token()}`, "content-type": type, ...headers },
        body: isFile ? content : content && JSON.stringify(content),
        maxBytes: 32_000_000,
        patience,
        signal: new AbortController().signal,
      })
      .catch((error: unknown) => {
        throw new SetupError(
          `Cannot ask the tower at ${this.#url.host} (${reasonOf(error)}). Is it running?`,
        );
      })
      .finally(() => outbound.close());
    const answer = jsonOf(reply) as { error?: unknown } | null | undefined;
    if (reply.status < 300 && answer) return answer as Reply;
    const message =
      typeof answer?.error === "string"
        ? answer.error
        : `${this.#url.host} answered HTTP ${reply.status}`;
    const flag = (field: string): string => `--${field.replace(/[A-Z]/g, "-$&").toLowerCase()}`;
    throw new SetupError(
      message
        .replace(
          /^(policy|lockBlocks|waitBlocks|budget|name|hours|amount|feeRate|network|userKey|backupKey|safeAddress|group|type|layout|format)(?=:)/,
          flag,
        )
        .replace(/\.?$/, "."),
    );
  }
}
