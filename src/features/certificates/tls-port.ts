import type { Server } from "node:http";
import type { Socket } from "node:net";
import { type SecureContext, TLSSocket } from "node:tls";
import { isLoopback } from "../../core/net/address.ts";
import { SECOND } from "../../lib/clock.ts";

/** The first byte of every TLS connection. */
const HANDSHAKE = 0x16;

const HANDSHAKE_PATIENCE = 15 * SECOND;

/**
 * Makes a server's port speak TLS. Programs on this machine may still speak plain HTTP to it, so that
 * `belfry rescue` works whatever has become of the certificate. Others' plain HTTP goes to `plain`.
 */
export function serveTls(
  server: Server,
  plain: Server,
  context: () => SecureContext | undefined,
  signal: AbortSignal,
): void {
  const listeners = server.listeners("connection");
  /** Those that the HTTP server does not know of, and so would not close. */
  const pending = new Set<Socket>();

  function admit(socket: Socket): void {
    for (const listener of listeners) listener.call(server, socket);
  }

  server.removeAllListeners("connection").on("connection", (socket: Socket) => {
    const timer = setTimeout(() => socket.destroy(), HANDSHAKE_PATIENCE);
    const settle = (): void => {
      clearTimeout(timer);
      pending.delete(socket);
    };
    pending.add(socket);
    socket.on("error", () => socket.destroy()).once("close", settle);
    socket.once("data", (first: Buffer) => {
      socket.pause().unshift(first);
      if (first[0] === HANDSHAKE) {
        const secureContext = context();
        if (!secureContext) return void socket.destroy();
        const secure = new TLSSocket(socket, { isServer: true, secureContext });
        secure.on("error", () => secure.destroy());
        secure.once("secure", () => {
          settle();
          admit(secure);
        });
        return;
      }
      const { remoteAddress = "", localAddress } = socket;
      if (isLoopback(remoteAddress) || remoteAddress === localAddress) {
        settle();
        admit(socket);
      } else plain.emit("connection", socket);
      socket.resume();
    });
  });
  signal.addEventListener("abort", () => {
    for (const socket of pending) socket.destroy();
  });
}
