import { createPrivateKey, X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { createSecureContext, rootCertificates, type SecureContext } from "node:tls";
import type { Check, Checker } from "../../core/protection/check.ts";
import type { Millis } from "../../lib/clock.ts";
import { SetupError } from "../../lib/errors.ts";

/** A server's certificate, with those of its issuers after it. */
export class Chain {
  readonly validFrom: Millis;
  readonly expiresAt: Millis;
  readonly leaf: X509Certificate;
  readonly #all: X509Certificate[];
  #isPublic: boolean | undefined;

  constructor(all: X509Certificate[]) {
    this.#all = all;
    this.leaf = all[0] as X509Certificate;
    this.validFrom = Date.parse(this.leaf.validFrom);
    this.expiresAt = Date.parse(this.leaf.validTo);
  }

  get lifetime(): Millis {
    return this.expiresAt - this.validFrom;
  }

  /** Its first name that is no wildcard. */
  get name(): string | undefined {
    return /(?:^|, )DNS:([\w.-]+)(?:,|$)/.exec(this.leaf.subjectAltName ?? "")?.[1];
  }

  isValidAt(now: Millis): boolean {
    return this.validFrom <= now && now <= this.expiresAt;
  }

  /** Phones read only the alternative names, and never the subject. */
  covers(host: string): boolean {
    const { leaf } = this;
    return Boolean(isIP(host) ? leaf.checkIP(host) : leaf.checkHost(host, { subject: "never" }));
  }

  /** Judged by Mozilla's roots, as Node.js ships them. NODE_EXTRA_CA_CERTS means nothing to a phone. */
  get isPubliclyTrusted(): boolean {
    this.#isPublic ??= this.leadsTo(rootCertificates.map((pem) => new X509Certificate(pem)));
    return this.#isPublic;
  }

  leadsTo(roots: X509Certificate[]): boolean {
    // A set's loop also visits what is added during it.
    const reached = new Set([this.leaf]);
    for (const one of reached) {
      const signedIt = (issuer: X509Certificate): boolean =>
        one.checkIssued(issuer) && one.verify(issuer.publicKey);
      if (roots.some(signedIt)) return true;
      for (const issuer of this.#all.filter(signedIt)) reached.add(issuer);
    }
    return false;
  }
}

/** A chain with its private key, ready to serve. */
export interface Certificate {
  chain: Chain;
  context: SecureContext;
}

/** Where the tower's certificate comes from: an ACME authority, or files. */
export interface CertificateSource {
  readonly current: Certificate | undefined;
  /** Takes up a certificate that has changed. */
  refresh(): Promise<void>;
  check(checker: Checker, now: Millis): Promise<Check>;
}

function attempt<T>(work: () => T, complaint: string): T {
  try {
    return work();
  } catch {
    throw new SetupError(complaint);
  }
}

/** Reads PEM. One text may hold both the chain and the key. */
export function parseCertificate(cert: string, key: string): Certificate {
  const blocks = cert.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  if (blocks.length < cert.split("-----BEGIN CERTIFICATE").length - 1)
    throw new SetupError("the certificate is cut short");
  if (blocks.length === 0) throw new SetupError("there is no certificate in PEM form");
  const chain = attempt(
    () => new Chain(blocks.map((pem) => new X509Certificate(pem))),
    "the certificate is damaged",
  );
  const privateKey = attempt(
    () => createPrivateKey(key),
    "there is no private key in PEM form, without a passphrase",
  );
  if (!chain.leaf.checkPrivateKey(privateKey))
    throw new SetupError("the key does not belong to the certificate");
  const context = attempt(
    () => createSecureContext({ cert: blocks.join("\n"), key }),
    "the certificate's key is too weak, or of a kind that TLS cannot use",
  );
  return { chain, context };
}

export const utc = (time: Millis): string =>
  `${new Date(time).toISOString().slice(0, 16).replace("T", " ")} UTC`;

export function describeExpiry({ expiresAt }: Chain, now: Millis): string {
  return `It ${now > expiresAt ? "expired" : "expires"} on ${utc(expiresAt)}.`;
}
