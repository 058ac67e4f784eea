import { onTestFinished } from "vitest";
import { testWith } from "./needs.ts";
import { NODE_PROGRAM, RegtestNode } from "./regtest.js";

export const testWithNode = testWith("bitcoind or litecoind, on PATH or in BITCOIND", NODE_PROGRAM);

export async function startNode(flags = undefined) {
  const node = new RegtestNode(flags);
  onTestFinished(() => node.destroy());
  return node.start();
}
