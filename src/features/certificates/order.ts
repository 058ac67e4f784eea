// One order at an ACME authority. This file and its library are loaded only when one is due.
import acme from "acme-client";
import { bareHost } from "../../core/net/address.ts";
import { jsonOf, type Routes } from "../../core/net/outbound.ts";
import { HOUR, type Millis, SECOND } from "../../lib/clock.ts";

export interface Order {
  domain: string;
  directory: URL;
  accountKey: string;
  routes: Routes;
  signal: AbortSignal;
  /** Called before the first request that counts against the authority's limits. */
  begin(): Promise<void>;
  /** Makes every instance answer this challenge. */
  publish(token: string, answer: string): Promise<void>;
}

/** The authority has asked to be left alone. */
export class AuthorityBusy extends Error {
  readonly retryAfter: Millis;

  constructor(message: string, retryAfter: Millis) {
    super(message);
    this.retryAfter = retryAfter;
  }
}

interface Transport {
  request(url: string, method: string, options?: { data?: object }): Promise<object>;
}

async function signIn(client: acme.Client): Promise<void> {
  try {
    // Giving --domain is the operator's agreement, as its help says.
    await client.createAccount({ termsOfServiceAgreed: true });
  } catch (error) {
    // On finding that the account exists, the library sends an empty update, which Pebble refuses.
    try {
      client.getAccountUrl();
    } catch {
      throw error;
    }
  }
}

/** Returns the new private key and its chain, as one PEM text. */
export async function orderCertificate(order: Order): Promise<string> {
  const { domain, directory, accountKey, routes, signal } = order;
  const client = new acme.Client({
    directoryUrl: directory.href,
    accountKey,
    backoffAttempts: 20,
    backoffMin: SECOND / 2,
    backoffMax: 10 * SECOND,
  });
  // The library's polling swallows errors, so a refusal or a stop has to end the order from outside.
  const ended = new AbortController();
  const interrupted = new Promise<never>((_, reject) =>
    ended.signal.addEventListener("abort", () => reject(ended.signal.reason)),
  );
  // Its own transport knows no --proxy and no timeout, and sleeps through a rate limit unseen.
  (client as unknown as { http: Transport }).http.request = async (url, method, options) => {
    if (ended.signal.aborted) return new Promise(() => {});
    const reply = await routes.to(bareHost(new URL(url)), true).call({
      url,
      method: method.toUpperCase(),
      headers: { "content-type": "application/jose+json", "accept-encoding": "identity" },
      body: options?.data && JSON.stringify(options.data),
      maxBytes: 1_000_000,
      signal,
    });
    const { status, headers, retryAfter } = reply;
    const json = jsonOf(reply) as { detail?: string } | null | undefined;
    const wait = status === 429 ? (retryAfter ?? HOUR) : status === 503 && retryAfter;
    if (wait) ended.abort(new AuthorityBusy(json?.detail ?? `it answered HTTP ${status}`, wait));
    return { status, headers, data: json ?? reply.body.toString() };
  };

  async function run(): Promise<string> {
    await signIn(client);
    const key = await acme.crypto.createPrivateEcdsaKey();
    const [, csr] = await acme.crypto.createCsr({ altNames: [domain] }, key);
    await order.begin();
    const chain = await client.auto({
      csr,
      challengePriority: ["http-01"],
      // Behind NAT, a machine often cannot reach its own public address.
      skipChallengeVerification: true,
      challengeCreateFn: (_, { token }, answer) => order.publish(token, answer),
      challengeRemoveFn: async () => {},
    });
    return `${key}\n${chain}`;
  }

  const stop = (): void => ended.abort(new Error("stopped"));
  signal.addEventListener("abort", stop);
  return Promise.race([interrupted, run()]).finally(() =>
    signal.removeEventListener("abort", stop),
  );
}
