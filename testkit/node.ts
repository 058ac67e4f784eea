import { onTestFinished } from "vitest";
import { eventually } from "./clock.ts";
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

/** A current Core with an empty wallet of its own. Skips the test on any other node. */
export async function startWalletNode(context, flags = []) {
  const wallet = ["-disablewallet=0", "-fallbackfee=0.0002", "-whitelist=noban@127.0.0.1"];
  const node = await startNode([...wallet, ...flags]);
  await needPackages(node, context);
  if ((await node.attempt("createwallet", "savings")).error) {
    console.warn(`Skipped "${context.task.name}": this node was built without a wallet.`);
    context.skip();
  }
  return node;
}

/** Waits until a tower has read the node's last block. */
export const caughtUp = (owner, node) =>
  eventually(
    async () =>
      (await owner.get("health")).networks[0].scannedHeight === (await node.rpc("getblockcount")),
  );
