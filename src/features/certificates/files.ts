import { readFile } from "node:fs/promises";
import type { Check, Checker } from "../../core/protection/check.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import { DAY, type Millis } from "../../lib/clock.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import {
  type Certificate,
  type CertificateSource,
  type Chain,
  describeExpiry,
  parseCertificate,
  utc,
} from "./certificate.ts";

export interface FileOptions {
  certFile: string;
  keyFile: string;
}

/** Tools renew with a third of the lifetime left, so with a quarter left one has failed to. */
function isNearExpiry({ lifetime, expiresAt }: Chain, now: Millis): boolean {
  return expiresAt - now < Math.min(Math.max(lifetime / 4, 2 * DAY), 14 * DAY);
}

const read = (path: string): Promise<string> =>
  readFile(path, "utf8").catch((error: unknown) => {
    throw new SetupError(`${path} cannot be read: ${reasonOf(error)}`);
  });

/** `--tls-cert` and `--tls-key`. Contents are compared, as a file watcher misses a swapped symlink. */
export class CertificateFiles implements CertificateSource {
  current: Certificate | undefined;
  /** Why the files, as they are now, are not in use. */
  problem: string | undefined;
  readonly #options: FileOptions;
  readonly #runtime: Pick<Runtime, "clock" | "log">;
  #served = "";

  constructor(options: FileOptions, runtime: Pick<Runtime, "clock" | "log">) {
    this.#options = options;
    this.#runtime = runtime;
  }

  async refresh(): Promise<void> {
    try {
      await this.#load();
      this.problem = undefined;
    } catch (error) {
      const problem = `Cannot use --tls-cert and --tls-key (${reasonOf(error)}).`;
      if (problem !== this.problem) this.#runtime.log.warn(problem);
      this.problem = problem;
    }
  }

  async #load(): Promise<void> {
    const [cert, key] = [await read(this.#options.certFile), await read(this.#options.keyFile)];
    if (this.current && cert + key === this.#served) return;
    const fresh = parseCertificate(cert, key);
    const now = this.#runtime.clock.now();
    if (this.current?.chain.isValidAt(now) && !fresh.chain.isValidAt(now))
      throw new SetupError("the new certificate has expired, or is not valid yet");
    [this.current, this.#served] = [fresh, cert + key];
    this.#runtime.log.info(`Read the certificate. ${describeExpiry(fresh.chain, now)}`);
  }

  async check({ ok, warning, failed }: Checker, now: Millis): Promise<Check> {
    const { current, problem } = this;
    const mend =
      "Put a valid certificate and its key in those files. Belfry reads them again by itself.";
    if (!current) return failed("heard", `HTTPS is down. ${problem}`, mend);
    const { chain } = current;
    if (now < chain.validFrom)
      return failed(
        "heard",
        `It is not valid until ${utc(chain.validFrom)}.`,
        "Check this machine's clock.",
      );
    const reason = describeExpiry(chain, now) + (problem ? ` ${problem}` : "");
    if (isNearExpiry(chain, now))
      return failed(
        "heard",
        reason,
        "Renew the files of --tls-cert and --tls-key. Belfry reads them again by itself.",
      );
    return problem
      ? warning("heard", `The earlier one is still served. ${reason}`, mend)
      : ok("heard", reason);
  }
}
