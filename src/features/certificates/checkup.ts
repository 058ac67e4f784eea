// What `belfry doctor` says of the tower's URL and its certificate.
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { isIP } from "node:net";
import { connect } from "node:tls";
import { createLog } from "../../core/log.ts";
import { bareHost } from "../../core/net/address.ts";
import { jsonOf, type Routes } from "../../core/net/outbound.ts";
import { checker } from "../../core/protection/check.ts";
import { systemClock } from "../../lib/clock.ts";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import type { Checkup, Finding } from "../../lib/finding.ts";
import { appRefusal } from "./app-url.ts";
import { Chain, describeExpiry } from "./certificate.ts";
import { CertificateFiles, type FileOptions } from "./files.ts";
import { isProxied, publicUrlOf, type UrlOptions } from "./url.ts";

interface Way {
  routes: Routes;
  signal: AbortSignal;
}

async function readOnce(options: FileOptions): Promise<CertificateFiles> {
  const log = createLog("silent", { write() {} });
  const files = new CertificateFiles(options, { clock: systemClock, log });
  await files.refresh();
  return files;
}

export async function requireUsableFiles({ tls }: UrlOptions): Promise<void> {
  const problem = tls && "certFile" in tls && (await readOnce(tls)).problem;
  if (problem) throw new SetupError(problem);
}

/** The chain that a server shows for `name`. Nothing is sent to it, so it need not be trusted. */
async function chainAt(host: string, port: number, name: string, way: Way): Promise<Chain> {
  const outbound = way.routes.to(host, true);
  const socket = await outbound.dial(host, port, way.signal);
  const secure = connect({
    socket,
    servername: isIP(name) ? undefined : name,
    rejectUnauthorized: false,
  });
  secure.setTimeout(outbound.patience, () => secure.destroy(new Error("timed out")));
  try {
    await once(secure, "secureConnect");
    // A root is its own issuer, which ends the loop.
    const shown = new Set([secure.getPeerCertificate(true)]);
    for (const { issuerCertificate } of shown) if (issuerCertificate) shown.add(issuerCertificate);
    return new Chain([...shown].map(({ raw }) => new X509Certificate(raw)));
  } finally {
    secure.destroy();
  }
}

async function checkAuthority(directory: URL, { routes, signal }: Way): Promise<Finding> {
  try {
    const call = { url: directory.href, maxBytes: 100_000, signal };
    const reply = await routes.to(bareHost(directory), true).call(call);
    if (!(jsonOf(reply) as { newOrder?: string } | undefined)?.newOrder)
      throw new Error(`it answered HTTP ${reply.status}, and not with an ACME directory`);
    return { level: "ok", text: `The authority at ${directory.host} answers.` };
  } catch (error) {
    const text = `Cannot use the authority at ${directory.host} (${reasonOf(error)}). Check --acme-url, and this machine's connection.`;
    return { level: "problem", text };
  }
}

export async function checkAppUrl(options: UrlOptions, way: Way): Promise<Checkup[]> {
  const { tls, host = "127.0.0.1", port } = options;
  const now = systemClock.now();
  const findings: Finding[] = [];
  let chain: Chain | undefined;
  if (tls && "certFile" in tls) {
    const files = await readOnce(tls);
    const thing = { subject: "", about: "", workspaceId: null, page: null };
    const { state, reason, remedy } = await files.check(checker(thing), now);
    const text = `Its certificate: ${reason} ${remedy ?? ""}`.trim();
    findings.push({ level: state === "failed" ? "problem" : state, text });
    chain = files.current?.chain;
  } else if (tls) findings.push(await checkAuthority(tls.directory, way));

  // Without --port, the tower picks one when it starts.
  const url = publicUrlOf(options, chain).replace(/:0$/, "");
  if (url.startsWith("https:") && (!tls || "domain" in tls || isProxied(options))) {
    const parsed = new URL(url);
    const name = bareHost(parsed);
    const isOwn = tls && !isProxied(options);
    try {
      chain = await chainAt(
        isOwn ? host : name,
        isOwn ? port : Number(parsed.port || 443),
        name,
        way,
      );
      findings.push({ level: "ok", text: `It shows a certificate. ${describeExpiry(chain, now)}` });
    } catch (error) {
      chain = undefined;
      const text = `Cannot see its certificate (${reasonOf(error)}). Run this again once ${isOwn ? "the tower is running and has one" : "the proxy is in reach"}.`;
      findings.push({ level: "warning", text });
    }
  }
  const refusal = appRefusal(url, now, chain);
  if (refusal) findings.push({ level: "warning", text: refusal });
  else if (chain || url.startsWith("http:"))
    findings.push({ level: "ok", text: "It is a URL that the Rewind app accepts." });
  return [{ subject: `The tower's URL: ${url}`, findings }];
}
