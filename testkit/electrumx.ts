// A real ElectrumX on a real node. `ELECTRUMX` names its `electrumx_server`, and `BITCOIND` a current Core.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { createInterface } from "node:readline";
import { onTestFinished, test } from "vitest";
import { eventually } from "./clock.ts";
import { startNode } from "./node.ts";
import { freePort } from "./regtest.js";
import { tempFolder } from "./stage.ts";

/** No package has it, so these tests are skipped under CI too, where the stand-in takes its place. */
export const testWithElectrumX = test.skipIf(!process.env.ELECTRUMX);

/** A bare client, which gives each reply as it came. */
export async function electrumClient(port) {
  const socket = connect(port, "127.0.0.1");
  onTestFinished(() => void socket.destroy());
  await once(socket, "connect");
  const [replies, notifications] = [new Map(), []];
  let lastId = 0;
  createInterface(socket)
    .on("error", () => {})
    .on("line", (line) => {
      const message = JSON.parse(line);
      if (message.method) notifications.push(message);
      else replies.get(message.id)(message);
    });
  function call(method, ...params) {
    socket.write(`${JSON.stringify({ jsonrpc: "2.0", id: ++lastId, method, params })}\n`);
    return new Promise((resolve) => replies.set(lastId, resolve));
  }
  return { call, notifications, close: () => socket.destroy() };
}

export async function startElectrumX(env = {}) {
  const node = await startNode(["-txindex", "-txospenderindex"]);
  const [port, folder] = [await freePort(), tempFolder()];
  let child;
  const server = {
    node,
    port,
    source: `regtest=electrum:tcp://127.0.0.1:${port}`,

    async start() {
      const login = readFileSync(node.cookie, "utf8");
      const settings = {
        ...{ COIN: "Bitcoin", NET: "regtest", DB_ENGINE: "leveldb", PEER_DISCOVERY: "off" },
        ...{ ALLOW_ROOT: "1", DB_DIRECTORY: folder, SERVICES: `tcp://127.0.0.1:${port}` },
        DAEMON_URL: `http://${login}@127.0.0.1:${node.rpcPort}`,
      };
      child = spawn(process.env.ELECTRUMX, {
        env: { ...process.env, ...settings, ...env },
        stdio: "ignore",
      });
      await server.shows("blockchain.headers.subscribe", [], () => true);
    },

    async stop() {
      if (child.kill("SIGKILL")) await once(child, "exit");
    },

    /** It looks at its node every few seconds, so this waits until an answer passes `check`. */
    shows: (method, params, check) =>
      eventually(async () => {
        const client = await electrumClient(port).catch(() => undefined);
        await client?.call("server.version", "test", "1.4");
        const reply = await client?.call(method, ...params);
        client?.close();
        return reply && check(reply.result);
      }),

    async caughtUp() {
      const header = await node.rpc("getblockheader", await node.rpc("getbestblockhash"), false);
      await server.shows("blockchain.headers.subscribe", [], (tip) => tip?.hex === header);
    },
  };
  onTestFinished(server.stop);
  await server.start();
  return server;
}
