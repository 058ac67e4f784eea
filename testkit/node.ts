import { onTestFinished } from "vitest";
import { testWith } from "./needs.ts";
import { NODE_PROGRAM, RegtestNode } from "./regtest.js";

export const testWithNode = testWith("bitcoind or litecoind, on PATH or in BITCOIND", NODE_PROGRAM);

export async function startNode(flags = undefined) {
  const node = new RegtestNode(flags);
  onTestFinished(() => node.destroy());
  return node.start();
}

/** Skips a test of P2A, packages or taproot on a node from before them. */
export async function needPackages(node, context) {
  const { version, subversion } = await node.rpc("getnetworkinfo");
  if (version >= 290_000 && subversion.includes("Satoshi")) return;
  if (version >= 280_000 && !context.task.name.includes("TRUC")) return;
  console.warn(
    `Skipped "${context.task.name}": ${subversion} is too old. Set BITCOIND to a current Core.`,
  );
  context.skip();
}
