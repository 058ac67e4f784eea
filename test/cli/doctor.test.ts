import { execFileSync } from "node:child_process";
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { PracticeEsplora } from "../../src/demo/index.ts";
import { ElectrumServer } from "../../testkit/electrum-server.js";
import { MempoolServer } from "../../testkit/mempool-server.ts";
import { testWith } from "../../testkit/needs.ts";
import { startNode, testWithNode } from "../../testkit/node.ts";
import { PracticePeer } from "../../testkit/practice-peer.js";
import { programStage, runToEnd } from "../../testkit/program.ts";
import { freePort, onPath } from "../../testkit/regtest.js";
import { startSocksProxy } from "../../testkit/socks.ts";
import { started } from "../../testkit/stage.ts";

const doctor = (base, sources) =>
  runToEnd(["doctor", ...base, ...sources.flatMap((source) => ["--source", source])]);

test("finds no problem with sound sources, notes a laggard, and rings nobody", async () => {
  const { chain, esplora, expo, base } = await programStage();
  const laggard = await started(new PracticeEsplora(chain.fork("laggard")));
  const stream = await started(new MempoolServer(chain));
  chain.mineEmpty(4);
  const sources = [`esplora:${esplora.url}`, `mempool:${stream.url}`, `esplora:${laggard.url}`];
  const { code, stdout } = await doctor(
    base,
    sources.map((source) => `regtest=${source}`),
  );
  for (const line of [
    "sound block 14",
    "websocket answers",
    "4 blocks behind",
    "The Rewind app will refuse http://127.0.0.1, because it needs HTTPS",
    "0 problem(s), 2 warning",
  ]) {
    expect(stdout).toContain(line);
  }
  expect([code, expo.requests]).toEqual([0, ["/--/api/v2/push/getReceipts"]]);
});

test("names each thing that is wrong, and fails", async () => {
  const { esplora, expo, base } = await programStage();
  expo.accessToken = "needed";
  const { code, stdout } = await doctor(base, [
    `regtest=esplora:http://me:hunter2@127.0.0.1:${await freePort()}`,
    `regtest=mempool:${esplora.url}`,
    `regtest=node:${esplora.url}`,
    `bitcoin=esplora:${esplora.url}`,
  ]);
  for (const line of [
    "connection refused. Check the URL",
    "websocket fails",
    "Is this its RPC port?",
    "on an unknown network, not bitcoin",
    "--expo-access-token",
    "5 problem(s)",
  ]) {
    expect(stdout).toContain(line);
  }
  expect([code, stdout.includes("hunter2")]).toEqual([1, false]);
});

testWithNode("tells a node that delays its announcements from one that does not", async () => {
  const { base } = await programStage();
  const ours = `127.0.0.1:${await freePort()}`;
  const slow = await startNode([`-whitebind=noban@${ours}`]);
  expect(await doctor(base, [`${slow.source({ p2p: false })}&p2p=${ours}`])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/without delay.*app will refuse.*, 1 warning/s),
  });
  const { stdout } = await doctor(base, [
    slow.source(),
    slow.source({ p2p: false }),
    `regtest=node:http://me:wrong@127.0.0.1:${slow.rpcPort}`,
    `regtest=node:http://127.0.0.1:${slow.rpcPort}?cookie=${slow.cookie}.gone`,
    `${slow.source({ p2p: false })}&p2p=127.0.0.1:${await freePort()}`,
  ]);
  for (const line of [
    "Add whitebind=noban@127.0.0.1:",
    "Add ?p2p=",
    "refused our credentials",
    "cookie file cannot be read",
    "No P2P connection",
  ]) {
    expect(stdout).toContain(line);
  }
});

const testWithOpenssl = testWith("openssl", onPath("openssl"));

function selfSigned(folder) {
  const [key, cert] = [join(folder, "key.pem"), join(folder, "cert.pem")];
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=source";
  const names = ["-addext", "subjectAltName=DNS:localhost,DNS:source.example"];
  execFileSync("openssl", [...request.split(" "), ...names, "-keyout", key, "-out", cert], {
    stdio: "ignore",
  });
  return [key, cert];
}

testWithOpenssl("a source's certificate is checked, directly and through a proxy", async () => {
  const { esplora, folder, base } = await programStage();
  const [key, cert] = selfSigned(folder);
  const server = createServer({ key: readFileSync(key), cert: readFileSync(cert) }, (...call) =>
    esplora.server.emit("request", ...call),
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const proxy = ["--proxy", (await startSocksProxy()).url];
  const trusting = { NODE_EXTRA_CA_CERTS: cert };
  for (const [host, flags, env, outcome] of [
    ["localhost", [], trusting, "sound block"],
    [
      "localhost",
      [],
      {},
      "self-signed certificate. To trust it, name its file or its issuer's in NODE_EXTRA_CA_CERTS",
    ],
    ["source.example", proxy, trusting, "sound block"],
    ["other.example", proxy, trusting, "does not match certificate"],
  ]) {
    const source = `regtest=esplora:https://${host}:${server.address().port}?budget=off`;
    const { stdout } = await runToEnd(["doctor", ...base, ...flags, "--source", source], { env });
    expect(stdout, host).toContain(outcome);
  }
});

testWithOpenssl(
  "an Electrum server's own certificate is trusted only by its fingerprint",
  async () => {
    const { chain, esplora, folder, base } = await programStage();
    const [key, cert] = selfSigned(folder).map((file) => readFileSync(file));
    const parts = { chain, relay: esplora.relay };
    const [secure, plain] = [
      await started(new ElectrumServer({ ...parts, tls: { key, cert } })),
      await started(new ElectrumServer(parts)),
    ];
    const shown = new X509Certificate(cert).fingerprint256;
    const advice = `?fingerprint=${shown.replaceAll(":", "").toLowerCase()}`;
    const url = `regtest=electrum:ssl://127.0.0.1:${secure.port}`;
    const { stdout } = await doctor(base, [
      url,
      `${url}?fingerprint=${"ab".repeat(32)}`,
      `regtest=electrum:ssl://127.0.0.1:${plain.port}`,
      `regtest=electrum:tcp://127.0.0.1:${secure.port}`,
    ]);
    for (const line of [
      `add ${advice} to the URL`,
      `change that to ${advice}`,
      "does not speak TLS",
      "or for ssl://?",
      "4 problem(s)",
    ])
      expect(stdout).toContain(line);
    expect(secure.requests).toEqual([]);
    expect(await doctor(base, [`${url}?fingerprint=${shown}`])).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/sound block 10.*protocol 1.6, and will learn every script/s),
    });
  },
);

test("names the peer that fails, and what peers cannot know", async () => {
  const { chain, esplora, base } = await programStage();
  const peer = await started(new PracticePeer({ chain, relay: esplora.relay }));
  const closed = `127.0.0.1:${await freePort()}`;
  const { code, stdout } = await doctor(base, [peer.source, `regtest=p2p:${closed}`]);
  for (const line of [
    "sound block 10",
    "1 peer showed",
    `${closed} fails: connection refused`,
    "about the past",
  ])
    expect(stdout).toContain(line);
  expect(code).toBe(1);
});
