import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { readFileSync, renameSync, symlinkSync, writeFileSync } from "node:fs";
import { createServer, get } from "node:http";
import https from "node:https";
import { join } from "node:path";
import { rootCertificates } from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { shellToken } from "../../../src/core/accounts/tokens.ts";
import { peekSecret } from "../../../src/core/store/secret.ts";
import { appRefusal } from "../../../src/features/certificates/app-url.ts";
import { Chain } from "../../../src/features/certificates/certificate.ts";
import { DAY, HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { eventually, TestClock } from "../../../testkit/clock.ts";
import { newDatabase, testWithPostgres } from "../../../testkit/database.ts";
import { overTls, selfSigned, setUpPebble, testWithPebble } from "../../../testkit/pebble.ts";
import { POSTGRES_PROGRAMS } from "../../../testkit/postgres.js";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { freePort } from "../../../testkit/regtest.js";
import { tempFolder } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const domain = "tower.example.org";

async function checkOf({ url, folder, clock }) {
  const authorization = `Bearer ${shellToken(peekSecret(folder, undefined), clock.now())}`;
  const reply = await fetch(`${url}/api/protection`, { headers: { authorization } });
  const { checks } = (await reply.json()) as { checks: Record<string, string>[] };
  return checks.find(({ about }) => about === "certificate");
}

const startNow = (tls) => startTower({ clock: new TestClock(Date.now() + 5000), tls });

testWithPebble("pebble issues and renews, and the Rewind routes answer over it", async () => {
  const [pebble, stage] = await Promise.all([setUpPebble(24), programStage()]);
  const { root, stop } = await pebble.start();
  const acme = [
    "--domain",
    domain,
    "--acme-url",
    pebble.url,
    "--acme-port",
    `${pebble.challengePort}`,
  ];
  const port = await freePort();
  const flags = [...stage.flags, ...acme, "--port", `${port}`];
  const env = { NODE_EXTRA_CA_CERTS: pebble.own.certFile };
  const run = await stage.serve(flags, { env });
  await run.printed(/Got a certificate/);
  expect(run.stdout).toContain(`Watchtower to https://${domain}:${port}`);
  const to = { port, servername: domain, ca: root };
  const first = await eventually(() => overTls(to, "/generate_204").catch(() => undefined));
  expect(first.status).toBe(204);

  const vault = stage.chain.newVault();
  const pushToken = "ExponentPushToken[over-tls]";
  const vaults = [{ vaultId: "one", vaultNumber: 1, triggerTxIds: [vault.trigger.txid] }];
  const wallet = { pushToken, walletUUID: "w", walletName: "W", watchtowerId: domain, vaults };
  const call = (route, body) => overTls(to, `/regtest/watchtower/${route}`, body);
  expect((await call("register", wallet)).body).toBe("OK");
  stage.chain.mine([vault.trigger]);
  await eventually(async () =>
    (await call("notifications", { pushToken })).body.includes(vault.trigger.txid),
  );
  await eventually(async () => (await overTls(to, "/generate_204")).serial !== first.serial);
  expect((await call("ack", { pushToken, vaultId: "one" })).body).toBe("OK");
  expect((await runToEnd(["doctor", ...flags], { env })).stdout).toContain("not publicly trusted");

  await stop();
  await run.printed(/Cannot get a certificate/);
  const { stdout } = await runToEnd(["status", "--db-folder", stage.folder]);
  expect(stdout).toMatch(/FAILED +The HTTPS certificate: .*Cannot get a certificate/);
  expect(await run.kill("SIGTERM")).toBe(0);
});

testWithPebble("it watches while the authority is down, and a restart orders nothing", async () => {
  const pebble = await setUpPebble(90 * 86_400);
  const { createConnection } = https.Agent.prototype;
  // NODE_EXTRA_CA_CERTS is read only when a process starts.
  https.Agent.prototype.createConnection = function (options, done) {
    return createConnection.call(this, { ca: pebble.own.pem, ...options }, done);
  };
  onTestFinished(() => void Object.assign(https.Agent.prototype, { createConnection }));
  const { challengePort } = pebble;
  const world = await startNow({ domain, directory: new URL(pebble.url), challengePort });
  await world.logged(/Cannot get a certificate/);
  expect((await checkOf(world)).state).toBe("failed");
  const vault = await world.phone.watch(world.chain.newVault());
  world.chain.mine([vault.trigger]);
  expect((await world.phone.nextPush()).data.txid).toBe(vault.trigger.txid);

  const { root, stop } = await pebble.start();
  await world.until(async () => (await checkOf(world)).state === "ok", 1000);
  const served = () =>
    overTls({ port: world.tower.port, servername: domain, ca: root }, "/generate_204");
  const { serial } = await served();
  await world.stop();
  await world.start();
  await world.settle();
  expect((await served()).serial).toBe(serial);
  expect(world.logs.filter((line) => line.startsWith("Got a certificate"))).toHaveLength(1);

  await stop();
  world.clock.advance(61 * DAY);
  await world.until(async () => (await checkOf(world)).reason.includes("Cannot get"));
  expect((await checkOf(world)).state).toBe("failed");
  expect((await served()).serial).toBe(serial);
});

test("an authority's Retry-After is kept, through a restart too", async () => {
  let asked = 0;
  const authority = createServer((_, reply) => {
    asked++;
    reply.writeHead(429, { "retry-after": "7200" }).end('{"detail":"too many certificates"}');
  }).listen(0, "127.0.0.1");
  onTestFinished(() => void authority.close());
  await once(authority, "listening");
  const { port } = authority.address() as { port: number };
  // The challenge's port is taken as well, which must not stop the tower either.
  const world = await startNow({
    domain,
    directory: new URL(`http://127.0.0.1:${port}`),
    challengePort: port,
  });
  await world.logged(/too many certificates.*the port is in use/);
  await world.stop();
  await world.start();
  await world.pass(HOUR + 50 * MINUTE);
  expect(asked).toBe(1);
  world.clock.advance(11 * MINUTE);
  await world.until(() => asked === 2);
});

test("files are read again, a bad pair changes nothing, and a near expiry fails", async () => {
  const [old, fresh, live] = [selfSigned(domain), selfSigned(domain), tempFolder()];
  const [certFile, keyFile] = [join(live, "cert"), join(live, "key")];
  function link(target, path) {
    symlinkSync(target, `${path}.new`);
    renameSync(`${path}.new`, path);
  }
  link(old.certFile, certFile);
  link(old.keyFile, keyFile);
  const world = await startNow({ certFile, keyFile });
  const { port, url } = world.tower;
  const isServed = async ({ pem }) =>
    (await overTls({ port, servername: domain, ca: pem }, "/generate_204")).status === 204;
  expect(url).toBe(`https://${domain}:${port}`);
  expect(world.tower.appWarning()).toContain("not publicly trusted");
  expect((await checkOf(world)).state).toBe("ok");

  link(fresh.certFile, certFile);
  await world.logged(/the key does not belong/);
  writeFileSync(fresh.certFile, fresh.pem.slice(0, 200));
  await world.logged(/cut short/);
  expect(await isServed(old)).toBe(true);
  expect((await checkOf(world)).state).toBe("warning");

  writeFileSync(fresh.certFile, fresh.pem);
  link(fresh.keyFile, keyFile);
  await world.until(async () => (await checkOf(world)).state === "ok");
  expect(await isServed(fresh)).toBe(true);
  world.clock.advance(77 * DAY);
  expect((await checkOf(world)).state).toBe("failed");
});

test("the challenge's port redirects everything else to HTTPS", async () => {
  const challengePort = await freePort();
  const directory = new URL(`http://127.0.0.1:${await freePort()}`);
  const { tower } = await startNow({ domain, directory, challengePort });
  const [reply] = await once(get(`http://127.0.0.1:${challengePort}/api/health`), "response");
  expect([reply.resume().statusCode, reply.headers.location]).toEqual([
    308,
    `${tower.url}/api/health`,
  ]);
});

test("bad files stop a first start, but not a tower that has run", async () => {
  const stage = await programStage();
  const flags = [
    ...stage.flags,
    "--tls-cert",
    selfSigned(domain).certFile,
    "--tls-key",
    selfSigned(domain).keyFile,
  ];
  expect((await runToEnd(flags)).stderr).toContain("the key does not belong to the certificate");
  const plain = await stage.serve();
  await plain.printed(/will refuse http:.*--domain/);
  await plain.kill("SIGTERM");
  await stage.serve(flags);
  expect((await runToEnd(["status", ...stage.base])).stdout).toMatch(/FAILED .*HTTPS is down/);
});

test.each([
  ["http://rewindbitcoin.local:3000", /^$/],
  ["https://tower.example.org/belfry", /^$/],
  ["http://pi.local:3000", /on Android/],
  ["http://192.168.1.5:3000", /needs HTTPS/],
  ["https://192.168.1.5", /not a public name/],
])("what the app makes of %s", (url, said) => {
  expect(appRefusal(url, 0) ?? "").toMatch(said);
});

test("only what leads to a public root is publicly trusted", () => {
  const chainOf = (pem) => new Chain([new X509Certificate(pem)]);
  expect(chainOf(rootCertificates.at(-1)).isPubliclyTrusted).toBe(true);
  expect(chainOf(readFileSync(selfSigned(domain).certFile)).isPubliclyTrusted).toBe(false);
});

const testWithBoth = POSTGRES_PROGRAMS ? testWithPebble : testWithPostgres;

testWithBoth("one instance orders, another answers the challenge, and both serve", async () => {
  const [pebble, stage, database] = [
    await setUpPebble(86_400),
    await programStage(),
    await newDatabase(),
  ];
  const env = { NODE_EXTRA_CA_CERTS: pebble.own.certFile, BELFRY_SECRET_KEY: "ab".repeat(32) };
  const flags = [
    ...stage.flags,
    "--database",
    database,
    "--domain",
    domain,
    "--acme-url",
    pebble.url,
  ];
  const serve = async (port) =>
    stage.serve([...flags, "--port", `${await freePort()}`, "--acme-port", `${port}`], { env });
  const leader = await serve(await freePort());
  await leader.printed(/Cannot get a certificate/);
  const other = await serve(pebble.challengePort);
  const { root } = await pebble.start();
  const serialAt = async ({ port }) => {
    const ask = () => overTls({ port, servername: domain, ca: root }, "/generate_204");
    return (await eventually(() => ask().catch(() => undefined))).serial;
  };
  expect(await serialAt(other)).toBe(await serialAt(leader));
  expect(other.stdout).not.toContain("Got a certificate");
});
