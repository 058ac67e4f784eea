// The built program rescues real coins with no RPC: through real nodes as peers, or a real ElectrumX.
import { expect } from "vitest";
import { claim } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { startElectrumX, testWithElectrumX } from "../../../testkit/electrumx.ts";
import { caughtUp, startNode, testWithNode } from "../../../testkit/node.ts";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { arm, feeScript } from "../../../testkit/rescue.ts";
import { payment, signedVault } from "../../../testkit/signed-vault.ts";

/** `meanwhile` runs once the vault is armed, just before the thief strikes. */
async function expectRescue(node, sources, { shape = {}, meanwhile = () => {} } = {}) {
  const { base, serve } = await programStage();
  const flags = [...base, ...sources.flatMap((source) => ["--source", source])];
  const signed = await signedVault(node, shape);
  const run = await serve([...flags, "--rate-limit", "0"]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  const scanned = () => caughtUp(owner, node);
  await scanned();
  await node.mineOnly([await payment(node, await feeScript(owner), 1_000_000n)]);
  const vault = await arm(owner, signed, { policy: "immediate" }, eventually);
  await scanned();
  expect(await runToEnd(["doctor", ...flags])).toMatchObject({ code: 0 });
  await meanwhile();

  await node.broadcast(vault.trigger);
  expect(await vault.opening(() => true)).toMatchObject({ triggerTxid: vault.trigger.txid });
  if (shape.version === 3) await node.mine();
  const { data } = await vault.step("rescue.broadcast");
  await eventually(async () =>
    (await node.rpc("getrawmempool")).includes(data.childTxid ?? data.txid),
  );
  await node.mine();
  await vault.reaches("rescued");
  expect(await vault.coldSats()).toBeGreaterThan(0n);
}

testWithNode("a theft is rescued with only three nodes as peers, one of which stalls", async () => {
  const nodes = [await startNode(), await startNode(), await startNode()];
  const [miner, , stalling] = nodes;
  await miner.mine(5);
  for (const node of nodes.slice(1))
    await node.rpc("addnode", `127.0.0.1:${miner.p2pPort}`, "onetry");
  const tip = await miner.rpc("getbestblockhash");
  for (const node of nodes)
    await eventually(async () => (await node.rpc("getbestblockhash")) === tip);
  const sources = nodes.toReversed().map(({ asPeer }) => asPeer);
  await expectRescue(miner, sources, { meanwhile: () => stalling.child.kill("SIGSTOP") });
});

testWithElectrumX.each([
  ["a ladder", {}],
  ["a package", { anchor: "p2a", version: 3, rates: [0] }],
])("a theft is rescued by %s with only ElectrumX", async (_, shape) => {
  const server = await startElectrumX();
  await expectRescue(server.node, [server.source], { shape });
});
