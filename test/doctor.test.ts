import { expect, test } from "vitest";
import { PracticeEsplora } from "../src/demo/index.ts";
import { MempoolServer } from "./support/mempool-server.ts";
import { startNode, testWithNode } from "./support/node.ts";
import { programStage, runToEnd } from "./support/program.ts";
import { freePort } from "./support/regtest.js";
import { started } from "./support/stage.ts";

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
    "0 problem(s), 1 warning",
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
    stdout: expect.stringMatching(/without delay.*0 warning/s),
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
