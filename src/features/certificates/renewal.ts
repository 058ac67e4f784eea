// Keeps a certificate from an ACME authority. All of its state is in the database, so that a restart
// orders nothing again, and every instance serves the same certificate and answers the same challenge.
import { generateKeyPairSync } from "node:crypto";
import { z } from "zod";
import { baseOf } from "../../core/net/address.ts";
import type { Routes } from "../../core/net/outbound.ts";
import type { Check, Checker } from "../../core/protection/check.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import type { Secret } from "../../core/store/secret.ts";
import { type Context, readJson, type Tx, writeSetting } from "../../core/store/store.ts";
import { ensureTowerKey, readTowerKey, writeTowerKey } from "../../core/store/tower-keys.ts";
import {
  backoff,
  DAY,
  HOUR,
  MINUTE,
  type Millis,
  remaining,
  SECOND,
  WEEK,
} from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { oneLine } from "../../lib/text.ts";
import {
  type Certificate,
  type CertificateSource,
  type Chain,
  describeExpiry,
  parseCertificate,
  utc,
} from "./certificate.ts";

export interface AcmeOptions {
  domain: string;
  directory: URL;
  /** Where the authority's request to port 80 arrives. */
  challengePort: number;
}

export type RenewalParts = Context & { secret: Secret; routes: Routes };

const attemptsSchema = z.object({
  at: z.number(),
  /** How long after `at` the next attempt is due. */
  wait: z.number(),
  /** The same after a restart, which usually means that the operator has mended something. */
  waitIfRestarted: z.number(),
  failures: z.number(),
  /** The failures that count against the authority's limits. */
  failedOrders: z.number(),
  error: z.string().optional(),
  challenge: z.object({ token: z.string(), answer: z.string() }).optional(),
});

type Attempts = z.infer<typeof attemptsSchema>;

const NONE: Attempts = { at: 0, wait: 0, waitIfRestarted: 0, failures: 0, failedOrders: 0 };

/** As Let's Encrypt advises: with a third of its life left, or half of a short one. */
function renewalTime({ expiresAt, lifetime }: Chain): Millis {
  return expiresAt - lifetime / (lifetime < 10 * DAY ? 2 : 3);
}

function newAccountKey(): string {
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  return privateKey.export({ type: "pkcs8", format: "pem" }).toString();
}

export class AcmeCertificate implements CertificateSource {
  current: Certificate | undefined;
  /** Why this instance does not listen for the challenge. */
  portProblem: string | undefined;
  readonly #options: AcmeOptions;
  readonly #parts: RenewalParts;
  /** It names the authority too, so that a certificate from a staging server is not kept. */
  readonly #name: string;
  #served: string | undefined;

  constructor(options: AcmeOptions, parts: RenewalParts) {
    this.#options = options;
    this.#parts = parts;
    this.#name = `certificate ${options.domain} ${baseOf(options.directory)}`;
  }

  async refresh(): Promise<void> {
    const pem = await readTowerKey(this.#parts.store.db, this.#parts.secret, this.#name);
    if (pem === undefined || pem === this.#served) return;
    [this.current, this.#served] = [parseCertificate(pem, pem), pem];
  }

  async answerTo(token: string): Promise<string | undefined> {
    const { challenge } = await this.#attempts();
    return challenge?.token === token ? challenge.answer : undefined;
  }

  async #attempts(): Promise<Attempts> {
    return (await readJson(this.#parts.store.db, this.#name, attemptsSchema)) ?? NONE;
  }

  /** For one instance at a time. */
  renewalLoop(context: Context): Loop {
    let hasTried = false;
    return new Loop(context, {
      purpose: "renew the certificate",
      period: () => 2 * SECOND,
      step: async () => {
        await this.refresh();
        const now = context.clock.now();
        if (this.current && now < renewalTime(this.current.chain)) return;
        const last = await this.#attempts();
        const length = hasTried ? last.wait : last.waitIfRestarted;
        if (remaining({ from: last.at, length }, now) > 0) return;
        hasTried = true;
        await this.#renew(context, last);
      },
    });
  }

  async #renew({ store, clock, log, signal }: Context, last: Attempts): Promise<void> {
    const { secret, routes } = this.#parts;
    const { domain, directory } = this.#options;
    const { AuthorityBusy, orderCertificate } = await import("./order.ts");
    const failures = last.failures + 1;
    const wait = backoff(failures, 10 * SECOND, 30 * MINUTE);
    let state: Attempts = { ...last, failures, wait, waitIfRestarted: 0 };
    const record = (tx: Tx, changes: Partial<Attempts>): Promise<void> =>
      writeSetting(tx, this.#name, JSON.stringify({ ...changes, at: clock.now() }));
    function save(changes: Partial<Attempts>): Promise<void> {
      state = { ...state, ...changes };
      return store.write((tx) => record(tx, state));
    }
    try {
      const pem = await orderCertificate({
        domain,
        directory,
        routes,
        signal,
        accountKey: await ensureTowerKey(store, secret, "acme account", newAccountKey),
        // It counts as failed until it succeeds, so that a tower that keeps crashing waits too.
        begin() {
          // Let's Encrypt allows five failed validations an hour.
          const failedOrders = last.failedOrders + 1;
          const wait = backoff(failedOrders, 5 * MINUTE, 3 * HOUR);
          const waitIfRestarted = failedOrders === 1 ? 0 : Math.min(wait, 15 * MINUTE);
          return save({ failedOrders, wait, waitIfRestarted });
        },
        publish: (token, answer) => save({ challenge: { token, answer } }),
      });
      const { chain } = parseCertificate(pem, pem);
      // With a wrong clock each new certificate would seem due at once.
      const rest = chain.lifetime / 4;
      await store.write(async (tx) => {
        await writeTowerKey(tx, secret, this.#name, pem);
        await record(tx, { ...NONE, wait: rest, waitIfRestarted: rest });
      });
      log.info(`Got a certificate for ${domain}. ${describeExpiry(chain, clock.now())}`);
    } catch (cause) {
      if (signal.aborted) return;
      const error = oneLine(reasonOf(cause), 500).replace(/\.$/, "");
      const asked = cause instanceof AuthorityBusy ? Math.min(cause.retryAfter, WEEK) : 0;
      await save({
        error,
        challenge: undefined,
        wait: Math.max(state.wait, asked),
        waitIfRestarted: Math.max(state.waitIfRestarted, asked),
      });
      log.warn(`${this.#describeFailure(await this.#attempts())} The tower goes on watching.`);
    }
    await this.refresh();
  }

  #describeFailure({ error, at, wait }: Attempts): string {
    const { domain, directory } = this.#options;
    const port = this.portProblem ? ` ${this.portProblem}` : "";
    return `Cannot get a certificate for ${domain} from ${directory.host} (${error}).${port} The next try is on ${utc(at + wait)}.`;
  }

  async check({ ok, warning, failed }: Checker, now: Millis): Promise<Check> {
    await this.refresh();
    const last = await this.#attempts();
    const chain = this.current?.chain;
    const state = chain ? describeExpiry(chain, now) : "There is none yet, so HTTPS is down.";
    const remedy = `Check that ${this.#options.domain} points at this machine, that its port 80 is open to the internet, and that the clock is right. Belfry keeps trying.`;
    if (last.error) return failed("heard", `${state} ${this.#describeFailure(last)}`, remedy);
    if (!chain) return warning("heard", `${state} It is being ordered.`, "Wait a minute.");
    if (chain.expiresAt - now < chain.lifetime / 4)
      return failed("heard", `${state} Its renewal is overdue.`, remedy);
    return ok("heard", `${state} It is renewed from ${utc(renewalTime(chain))}.`);
  }
}
