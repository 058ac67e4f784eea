import { randomBytes } from "node:crypto";
import { z } from "zod";
import { reasonOf } from "../../../lib/errors.ts";
import type { Finding } from "../../../lib/finding.ts";
import type { Link } from "./link.ts";
import { connectPeer } from "./node-peer.ts";
import type { NodeRpc } from "./node-rpc.ts";
import type { PeerParts } from "./peers/peer.ts";

const networkSchema = z.object({ subversion: z.string(), localrelay: z.boolean() });
const pruningSchema = z.object({ pruneheight: z.number().optional() });
const peersSchema = z.array(
  z.object({ subver: z.string(), permissions: z.array(z.string()).default([]) }),
);

/** What in a node's set-up would make alerts late or leave them out. */
export async function checkNode(rpc: NodeRpc, peer: PeerParts | undefined): Promise<Finding[]> {
  const { subversion, localrelay } = await rpc.call(networkSchema, "getnetworkinfo");
  const { pruneheight } = await rpc.call(pruningSchema, "getblockchaininfo");
  const findings: Finding[] = [{ level: "ok", text: `It runs ${subversion}.` }];
  if (!localrelay) {
    const text = "It relays no transactions, so a theft shows only once mined. Remove blocksonly.";
    findings.push({ level: "warning", text });
  }
  if (pruneheight) {
    const text = `It is pruned below block ${pruneheight}, so long downtime would leave a gap. Add a second --source to fill it.`;
    findings.push({ level: "warning", text });
  }
  return [...findings, await checkPeer(rpc, peer)];
}

async function checkPeer(rpc: NodeRpc, peer: PeerParts | undefined): Promise<Finding> {
  if (!peer) {
    const text = "It is polled once a second. Add ?p2p=<host>:<port> to hear of a theft at once.";
    return { level: "warning", text };
  }
  const where = `${peer.address.host}:${peer.address.port}`;
  const userAgent = `/belfry-doctor:${randomBytes(4).toString("hex")}/`;
  let link: Link;
  try {
    link = await connectPeer(peer, { block() {}, entered() {} }, userAgent);
  } catch (error) {
    const text = `No P2P connection to ${where} (${reasonOf(error)}). Check ?p2p=, and that the node has listen=1.`;
    return { level: "problem", text };
  }
  const peers = await rpc.call(peersSchema, "getpeerinfo").finally(link.close);
  const us = peers.find(({ subver }) => subver === userAgent);
  if (!us) {
    return {
      level: "warning",
      text: `The peer at ${where} is another node. Point ?p2p= at this one.`,
    };
  }
  if (us.permissions.includes("noban")) {
    return { level: "ok", text: "It announces transactions to us without delay." };
  }
  // Before Core 28.3 and 29.2, whitelisting loopback also trusts every peer that comes through Tor.
  const text =
    "It delays its announcements by 5 s on average, because we lack its noban permission. " +
    "Add whitebind=noban@127.0.0.1:8336 to its bitcoin.conf, or another address that only Belfry can reach, and point ?p2p= there. " +
    "It then takes other peers only where a bind= line says so.";
  return { level: "warning", text };
}
