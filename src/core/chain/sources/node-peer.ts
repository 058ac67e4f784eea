import { parseInventory } from "../../../lib/bitcoin/p2p.ts";
import { Peer, type PeerParts } from "./peers/peer.ts";
import type { News } from "./source.ts";

/** Connects to a node as a peer that only listens. The data itself comes by RPC. */
export function connectPeer(
  parts: PeerParts,
  news: Pick<News, "block" | "entered">,
  userAgent = "/belfry/",
): Promise<Peer> {
  return Peer.connect({ ...parts, userAgent }, (_, { command, payload }) => {
    if (command === "headers" || command === "cmpctblock") news.block();
    if (command !== "inv") return;
    const { txids, hasBlock } = parseInventory(payload);
    if (txids.length > 0) news.entered(txids);
    if (hasBlock) news.block();
  });
}
