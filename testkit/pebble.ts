// Pebble, Let's Encrypt's test authority, with a DNS server that gives 127.0.0.1 for every name.
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import https from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { eventually } from "./clock.ts";
import { testWith } from "./needs.ts";
import { freePort } from "./regtest.js";
import { tempFolder } from "./stage.ts";

export const testWithPebble = testWith("pebble", !spawnSync("pebble", ["-h"]).error);

export function selfSigned(name, days = 90) {
  const folder = tempFolder();
  const [certFile, keyFile] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days ${days} -subj /CN=${name} -addext subjectAltName=DNS:${name},IP:127.0.0.1`;
  execFileSync("openssl", [...request.split(" "), "-out", certFile, "-keyout", keyFile], {
    stdio: "ignore",
  });
  return { certFile, keyFile, pem: readFileSync(certFile, "utf8") };
}

/** A request to a port on loopback, which has to prove to `ca` that it is `servername`. */
export async function overTls(to, path, body = undefined) {
  const headers = { "content-type": "application/json" };
  const method = body ? "POST" : "GET";
  const request = https.request({ host: "127.0.0.1", agent: false, path, method, headers, ...to });
  const [reply] = await once(request.end(body && JSON.stringify(body)), "response");
  const serial = reply.socket.getPeerCertificate().serialNumber;
  return { status: reply.statusCode, serial, body: await text(reply) };
}

export function startProcess(program, args, env = {}) {
  const child = spawn(program, args, {
    env: { PATH: `${process.env.PATH}:/usr/sbin`, ...env },
    stdio: "ignore",
  });
  const ended = once(child, "close");
  const stop = async () => {
    child.kill();
    await ended;
  };
  onTestFinished(stop);
  return stop;
}

/** Its certificates last `lifetime` seconds. It is not running until `start`. */
export async function setUpPebble(lifetime) {
  const [port, management, challengePort, dns, dnsManagement] = await Promise.all(
    Array.from({ length: 5 }, () => freePort()),
  );
  const own = selfSigned("localhost");
  const config = join(tempFolder(), "pebble.json");
  const pebble = {
    listenAddress: `127.0.0.1:${port}`,
    managementListenAddress: `127.0.0.1:${management}`,
    certificate: own.certFile,
    privateKey: own.keyFile,
    httpPort: challengePort,
    certificateValidityPeriod: lifetime,
  };
  writeFileSync(config, JSON.stringify({ pebble }));
  const off = ["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="];
  startProcess("pebble-challtestsrv", [
    ...off,
    `-dns01=127.0.0.1:${dns}`,
    `-management=127.0.0.1:${dnsManagement}`,
  ]);
  async function start() {
    const env = { PEBBLE_VA_NOSLEEP: "1", PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0" };
    const stop = startProcess("pebble", ["-config", config, "-dnsserver", `127.0.0.1:${dns}`], env);
    const root = await eventually(() =>
      overTls({ port: management, ca: own.pem }, "/roots/0").catch(() => undefined),
    );
    return { stop, root: root.body };
  }
  return { url: `https://127.0.0.1:${port}/dir`, challengePort, own, start };
}
