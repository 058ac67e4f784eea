// The built program in a process of its own, and what the benchmarks do to it from this one.
import { fork } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { request } from "undici";
import { setupToken } from "../dist/core/accounts/index.js";
import { peekSecret } from "../dist/core/store/secret.js";
import { ExpoStandIn } from "../dist/demo/index.js";
import { buildTransaction } from "../dist/demo/transactions.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
export const BLOCKS = here("../../shared/data/blocks");

const cleanUps = [];
export const later = (cleanUp) => cleanUps.push(cleanUp);
export async function cleanUp() {
  while (cleanUps.length > 0) await cleanUps.pop()();
}

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

export async function started(standIn) {
  later(() => standIn.stop());
  return standIn.start();
}

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), "belfry-bench-"));
  later(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function waitFor(check) {
  const deadline = performance.now() + 900_000;
  while (!(await check())) {
    if (performance.now() > deadline) throw new Error(`Never came true: ${check}`);
    await setTimeout(50);
  }
}

export async function startTower({ source, expo, folder = tempFolder(), flags = [], env = {} }) {
  const startedAt = performance.now();
  expo ??= await started(new ExpoStandIn());
  const args = [
    ...["--disable-bitcoin", "--disable-testnet", "--disable-tape", "--host", "127.0.0.1"],
    ...[
      "--source",
      source,
      "--expo-url",
      expo.url,
      "--db-folder",
      folder,
      "--rate-limit",
      "0",
      ...flags,
    ],
  ];
  const child = fork(here("../dist/cli/main.js"), args, {
    execArgv: ["--import", here("probe.js"), ...(process.env.BENCH_NODE_FLAGS?.split(" ") ?? [])],
    stdio: ["ignore", "pipe", "inherit", "ipc"],
    env,
  });
  const exited = once(child, "exit");
  const stop = () => child.kill() && exited;
  later(stop);
  const lines = createInterface(child.stdout);
  const said = (pattern) =>
    new Promise((resolve) =>
      lines.on("line", (line) => pattern.test(line) && resolve(JSON.parse(line))),
    );
  const watching = said(/Watching regtest/);
  const { port } = await Promise.race([said(/listening on port/), exited]);
  const url = `http://127.0.0.1:${port}`;
  await (await request(`${url}/generate_204`)).body.dump();

  return {
    url,
    expo,
    folder,
    child,
    stop,
    watching,
    startMs: performance.now() - startedAt,
    /** Totals so far, and the longest stall since the last call. */
    async usage({ watchStalls = true } = {}) {
      child.send(watchStalls);
      return (await once(child, "message"))[0];
    },
    async register(device, vaults) {
      const wallet = { walletUUID: `wallet-${device}`, walletName: "Savings", watchtowerId: url };
      const { statusCode, body } = await request(`${url}/regtest/watchtower/register`, {
        method: "POST",
        headers: { "content-type": "application/json" },
        body: JSON.stringify({ pushToken: `ExponentPushToken[${device}]`, ...wallet, vaults }),
      });
      const text = await body.text();
      if (statusCode !== 200) throw new Error(`Registration got ${statusCode}: ${text}`);
    },
  };
}

/** Makes the tower's owner. Returns a way to call `/api` as them: a GET, or with a body a POST. */
export async function ownerOf({ url, folder }) {
  const headers = {};
  async function call(path, body = undefined) {
    const isFile = typeof body === "string" || Buffer.isBuffer(body);
    const reply = await fetch(`${url}/api/${path}`, {
      method: body ? "POST" : "GET",
      headers: { ...headers, "content-type": isFile ? "text/plain" : "application/json" },
      body: isFile ? body : JSON.stringify(body),
    });
    if (!reply.ok) throw new Error(`${path}: ${await reply.text()}`);
    return reply.json();
  }
  const login = { email: "owner@example.com", password: "Correct horse 9" };
  const token = setupToken(peekSecret(folder));
  headers["x-api-key"] = (await call("auth/setup", { token, ...login })).apiKey;
  return call;
}

/** A vault of the practice chain or of the node, as the app sends it. */
export const asSent = ({ vaultId, triggers, commitment }) => ({
  vaultId,
  vaultNumber: 1,
  triggerTxIds: triggers.map(({ txid }) => txid),
  commitment: commitment.raw.toString("hex"),
});

export const noise = (seed, bytes) =>
  createHash("shake256", { outputLength: bytes }).update(seed).digest();

/** A vault that is on no chain, made quickly from a seed. */
export function madeUpVault(seed, triggers) {
  const bytes = noise(seed, 32 * (triggers + 2));
  const script = Buffer.concat([Buffer.of(0, 32), bytes.subarray(0, 32)]);
  const { raw } = buildTransaction([bytes.subarray(0, 36)], [{ sats: 100_000n, script }]);
  return {
    vaultId: `02${bytes.toString("hex", 32, 64)}`,
    vaultNumber: 1,
    triggerTxIds: bytes.toString("hex", 64).match(/.{64}/g),
    commitment: raw.toString("hex"),
  };
}

/** When the push for this txid reaches Expo. */
export function pushOf(expo, txid) {
  return new Promise((resolve) => {
    const listener = ({ data }) => {
      if (data.txid !== txid) return;
      expo.events.off("push", listener);
      resolve(performance.now());
    };
    expo.events.setMaxListeners(0).on("push", listener);
  });
}

/** 16 clients register 60-trigger vaults, each for a new device, until `stop` gives their rate. */
export function flood(towers, name) {
  const startedAt = performance.now();
  let [sent, running] = [0, true];
  const clients = Array.from({ length: 16 }, async (_, client) => {
    while (running) {
      const device = `${name}-${sent++}`;
      await towers[client % towers.length].register(device, [madeUpVault(device, 60)]);
    }
  });
  return async function stop() {
    running = false;
    await Promise.all(clients);
    return sent / ((performance.now() - startedAt) / 1000);
  };
}
