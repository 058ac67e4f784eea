import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

/** A SOCKS5 proxy that takes every name to mean loopback, and lists where it was asked to go. */
export async function startSocksProxy() {
  const asked = [];
  const sockets = new Set();
  const server = createServer(async (client) => {
    sockets.add(client.on("error", () => client.destroy()));
    client.once("data", () => {
      client.write(Buffer.of(5, 0));
      client.once("data", (request) => {
        const host =
          request[3] === 3 ? request.subarray(5, -2).toString() : request.subarray(4, -2).join(".");
        asked.push(host);
        const target = connect(request.readUInt16BE(request.length - 2), "127.0.0.1", () => {
          client.write(Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
          client.pipe(target).pipe(client);
        });
        sockets.add(target.on("error", () => client.destroy()));
      });
    });
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const stop = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  onTestFinished(stop);
  return { url: `socks5h://127.0.0.1:${server.address().port}`, asked, stop };
}
