import { isIP } from "node:net";
import { resolve } from "node:path";
import { domainToASCII } from "node:url";
import { parseHttpUrl } from "../core/chain/sources/kind.ts";
import type { TlsOptions } from "../features/certificates/index.ts";
import { SetupError } from "../lib/errors.ts";
import { DEFAULT_ACME_URL } from "./flags.ts";
import type { Settings } from "./settings.ts";
import { parseNonEmpty, wholeNumber } from "./values.ts";

function parseDomain(text: string): string {
  const name = /[/:?#@\\]/.test(text) ? "" : domainToASCII(text.trim()).replace(/\.$/, "");
  const isName = name.split(".").every((label) => /^(?!-)[a-z\d-]{1,63}(?<!-)$/.test(label));
  if (isName && name.length <= 253 && !isIP(name)) return name;
  throw new SetupError(
    "it must be one domain name, such as tower.example.org, with no https://, port or wildcard",
  );
}

/** Undefined while the tower speaks plain HTTP. */
export function readTls(settings: Settings, port: number): TlsOptions | undefined {
  const domain = settings.value("domain", parseDomain);
  const directory = settings.value("acme-url", parseHttpUrl);
  const acmePort = settings.value("acme-port", wholeNumber(65_535));
  const certFile = settings.value("tls-cert", parseNonEmpty);
  const keyFile = settings.value("tls-key", parseNonEmpty);
  if (domain) {
    if (certFile || keyFile)
      throw new SetupError(
        "Give --domain, or --tls-cert and --tls-key, but not both. With files, --public-url names the tower.",
      );
    const challengePort = acmePort ?? 80;
    if (challengePort === port)
      throw new SetupError(
        "--port serves HTTPS, so it must differ from --acme-port, which is 80 by default.",
      );
    return { domain, directory: directory ?? new URL(DEFAULT_ACME_URL), challengePort };
  }
  if (directory || acmePort !== undefined)
    throw new SetupError(`--acme-${directory ? "url" : "port"} does nothing without --domain.`);
  if (certFile && keyFile) return { certFile: resolve(certFile), keyFile: resolve(keyFile) };
  if (certFile || keyFile) throw new SetupError("Give both --tls-cert and --tls-key.");
  return undefined;
}
