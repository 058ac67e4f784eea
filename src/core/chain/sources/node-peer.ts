import { randomBytes } from "node:crypto";
import type { Network } from "../../../lib/bitcoin/networks.ts";
import { frame, parseInventory, unframe, versionPayload } from "../../../lib/bitcoin/p2p.ts";
import { SECOND } from "../../../lib/clock.ts";
import type { Outbound } from "../../net/outbound.ts";
import type { Runtime } from "../../scheduler/loop.ts";
import type { Link } from "./link.ts";
import type { News } from "./source.ts";

export interface PeerParts extends Runtime {
  network: Network;
  outbound: Outbound;
  address: { host: string; port: number };
}

/** Connects to a node as a peer that only listens. The data itself comes by RPC. */
export async function connectPeer(
  { network, outbound, address, clock, signal }: PeerParts,
  news: Pick<News, "block" | "entered">,
  userAgent = "/belfry/",
): Promise<Link> {
  const socket = await outbound.dial(address.host, address.port, signal);
  const send = (command: string, payload?: Buffer): void =>
    void socket.write(frame(network.magic, command, payload));
  const close = (): void => void socket.destroy();
  let heard = 0;

  async function listen(greeted: () => void): Promise<never> {
    for await (const { command, payload } of unframe(network.magic, socket)) {
      heard++;
      if (command === "version") send("verack");
      else if (command === "verack") greeted();
      else if (command === "ping") send("pong", payload);
      else if (command === "getheaders") send("headers", Buffer.of(0));
      else if (command === "headers" || command === "cmpctblock") news.block();
      else if (command === "inv") {
        const { txids, hasBlock } = parseInventory(payload);
        if (txids.length > 0) news.entered(txids);
        if (hasBlock) news.block();
      }
    }
    throw new Error(
      heard > 0 ? "it hung up" : `it hung up at once; is this its ${network.name} P2P port?`,
    );
  }

  signal.addEventListener("abort", close);
  socket.once("close", () => signal.removeEventListener("abort", close));
  socket.setTimeout(outbound.patience, () => socket.destroy(new Error("it does not greet us")));
  send("version", versionPayload(userAgent, Math.floor(clock.now() / SECOND)));
  return new Promise((resolve, reject) => {
    const ended: Promise<never> = listen(() => {
      socket.setTimeout(0);
      resolve({ ended, close, heard: () => heard, ping: () => send("ping", randomBytes(8)) });
    });
    ended.catch(reject);
  });
}
