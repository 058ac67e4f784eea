// HTTPS: the tower's certificate, the URL that follows from it, and whether the Rewind app takes that.
import type { Feature } from "../../core/feature.ts";
import { checker } from "../../core/protection/check.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { SECOND } from "../../lib/clock.ts";
import { appRefusal } from "./app-url.ts";
import { CertificateFiles } from "./files.ts";
import { createPlainServer, tryToListen } from "./plain-http.ts";
import { AcmeCertificate, type RenewalParts } from "./renewal.ts";
import { serveTls } from "./tls-port.ts";
import { isProxied, publicUrlOf, type UrlOptions } from "./url.ts";

export { checkAppUrl, requireUsableFiles } from "./checkup.ts";
export type { TlsOptions } from "./url.ts";

const CERTIFICATE = checker({
  subject: "The HTTPS certificate",
  about: "certificate",
  workspaceId: null,
  page: null,
});

export class Https {
  readonly #options: UrlOptions;
  readonly #parts: RenewalParts;
  readonly #source: AcmeCertificate | CertificateFiles | undefined;
  /** The port that the tower got, once it listens. */
  port: number;

  constructor(options: UrlOptions, parts: RenewalParts) {
    const { tls } = options;
    this.#options = options;
    this.#parts = parts;
    this.port = options.port;
    this.#source =
      tls && ("domain" in tls ? new AcmeCertificate(tls, parts) : new CertificateFiles(tls, parts));
  }

  readonly publicUrl = (): string =>
    publicUrlOf({ ...this.#options, port: this.port }, this.#source?.current?.chain);

  readonly appWarning = (): string | undefined => {
    const source = isProxied(this.#options) ? undefined : this.#source;
    const chain = source && (source.current?.chain ?? "none");
    return appRefusal(this.publicUrl(), this.#parts.clock.now(), chain);
  };

  /** Undefined while the tower speaks plain HTTP. */
  feature(): Feature | undefined {
    const [source, parts, { tls, host }] = [this.#source, this.#parts, this.#options];
    if (!source || !tls) return undefined;
    const acme = source instanceof AcmeCertificate ? source : undefined;
    const plain = createPlainServer(this.publicUrl, (token) => acme?.answerTo(token));

    /** Tried again and again, since whatever holds the port may let go of it. */
    async function listenForChallenge(): Promise<void> {
      if (!acme || !tls || !("domain" in tls)) return;
      const problem = await tryToListen(plain, tls.challengePort, host);
      if (problem && problem !== acme.portProblem) parts.log.warn(problem);
      acme.portProblem = problem;
      if (parts.signal.aborted) plain.close();
    }

    async function step(): Promise<undefined> {
      await listenForChallenge();
      await source?.refresh();
    }

    return {
      name: "certificates",
      // The loop below reports a failure, which must not stop the start.
      prepare: () => source.refresh().catch(() => {}),
      pages({ server }) {
        serveTls(server, plain, () => source.current?.context, parts.signal);
        parts.signal.addEventListener("abort", () => plain.close().closeAllConnections());
      },
      workers: () => [
        new Loop(parts, { purpose: "read the certificate", period: () => 2 * SECOND, step }),
      ],
      leaderWorker: acme && {
        post: "renew the certificate",
        run: (context) => acme.renewalLoop(context).run(),
      },
      async protection({ now, visibility }) {
        const check = await source.check(CERTIFICATE, now);
        if (check.state === "ok") return { checks: [check] };
        // The cause may name the operator's files.
        const forOthers = visibility !== "all" && {
          reason: "It is missing, or is not being renewed.",
          remedy: "Tell the tower's owner.",
        };
        return {
          checks: [{ ...check, ...forOthers, headline: "Your phone may not reach the tower" }],
        };
      },
    };
  }
}
