// The same questions to the stand-in and to a real ElectrumX, so that the one is held to the other.
import { crypto, Transaction } from "bitcoinjs-lib";
import { describe, expect, test } from "vitest";
import { newRescuable, PracticeChain } from "../../../src/demo/index.ts";
import { PracticeRelay } from "../../../src/demo/relay.ts";
import { reversed } from "../../../testkit/chain-server.js";
import { eventually } from "../../../testkit/clock.ts";
import { ElectrumServer } from "../../../testkit/electrum-server.js";
import { electrumClient, startElectrumX, testWithElectrumX } from "../../../testkit/electrumx.ts";
import { started } from "../../../testkit/stage.ts";

const hex = ({ raw }) => raw.toString("hex");
const scriptHashOf = ({ raw }) =>
  reversed(crypto.sha256(Transaction.fromBuffer(raw).outs[0].script)).toString("hex");

async function standIn() {
  const chain = new PracticeChain();
  const vault = newRescuable(chain, { rates: [1] });
  chain.mine([vault.commitment]);
  const { port } = await started(
    new ElectrumServer({ chain, relay: new PracticeRelay(() => chain) }),
  );
  return { port, vault, height: chain.height, mine: () => chain.mine() };
}

async function real() {
  const server = await startElectrumX();
  const vault = await server.node.newVault();
  await server.caughtUp();
  const height = await server.node.rpc("getblockcount");
  return {
    port: server.port,
    vault,
    height,
    mine: () => server.node.mineOnly([vault.triggers[1]]),
  };
}

describe.each([
  { name: "the stand-in", test, start: standIn },
  { name: "ElectrumX", test: testWithElectrumX, start: real },
])("$name", ({ test, start }) => {
  test("greets, refuses and notifies in these words", async () => {
    const { port, vault, height, mine } = await start();
    const errorOf = async (client, ...request) => (await client.call(...request)).error;
    expect(await errorOf(await electrumClient(port), "server.ping")).toMatchObject({ code: 1 });
    const old = await electrumClient(port);
    await old.call("server.version", "test", ["1.4", "1.4"]);
    expect(await errorOf(old, "blockchain.transaction.broadcast_package", [])).toMatchObject({
      code: -32601,
    });

    const client = await electrumClient(port);
    const ask = async (method, ...params) =>
      (await client.call(`blockchain.${method}`, ...params)).result;
    const refusal = (method, ...params) => errorOf(client, `blockchain.${method}`, ...params);
    expect((await client.call("server.version", "test", ["1.4", "1.6"])).result[1]).toBe("1.6");
    expect(await ask("headers.subscribe")).toEqual({
      height,
      hex: await ask("block.header", height),
    });
    expect(await refusal("block.header", 5000)).toEqual({
      code: 1,
      message: "height 5,000 out of range",
    });
    expect(await refusal("transaction.get", "ab".repeat(32))).toMatchObject({
      code: 2,
      message: expect.stringContaining("No such mempool or blockchain transaction"),
    });
    expect(await ask("estimatefee", 2)).toBe(-1);
    expect(await ask("scripthash.subscribe", "ab".repeat(32))).toBeNull();

    const {
      commitment,
      triggers: [cheap, dear],
    } = vault;
    const script = scriptHashOf(commitment);
    expect(await ask("transaction.get_merkle", commitment.txid, height)).toEqual({
      block_height: height,
      merkle: [expect.stringMatching(/^[0-9a-f]{64}$/)],
      pos: 1,
    });
    expect(await refusal("transaction.get_merkle", commitment.txid, 1)).toMatchObject({ code: 1 });
    expect(await ask("scripthash.subscribe", script)).toMatch(/^[0-9a-f]{64}$/);
    expect(await ask("transaction.broadcast", hex(dear))).toBe(dear.txid);
    expect(await refusal("transaction.broadcast", hex(cheap))).toMatchObject({
      code: 1,
      message: expect.stringMatching(
        /^the transaction was rejected by network rules\.\n\ninsufficient fee.*\n\[[0-9a-f]+\]$/,
      ),
    });
    const methods = () => client.notifications.map(({ method }) => method.split(".")[1]);
    await eventually(() => methods().length === 1);
    expect((await ask("scripthash.get_history", script)).at(-1)).toEqual({
      tx_hash: dear.txid,
      height: 0,
      fee: expect.any(Number),
    });
    expect(await ask("scripthash.listunspent", script)).not.toContainEqual(
      expect.objectContaining({ tx_hash: commitment.txid, tx_pos: 0 }),
    );
    await mine();
    await eventually(() => methods().length === 3);
    expect(methods()).toEqual(["scripthash", "headers", "scripthash"]);
  });
});
