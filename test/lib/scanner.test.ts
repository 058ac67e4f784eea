import { readFileSync } from "node:fs";
import { Block, Transaction } from "bitcoinjs-lib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { PracticeChain } from "../../src/demo/index.ts";
import { parseHeader, scanBlock } from "../../src/lib/bitcoin/block.ts";
import { MalformedError } from "../../src/lib/bitcoin/bytes.ts";
import { NETWORKS } from "../../src/lib/bitcoin/networks.ts";
import { parseTransaction, splitOutpoint } from "../../src/lib/bitcoin/transaction.ts";
import { checkDifficulty, checkProofOfWork, workOf } from "../../src/lib/bitcoin/work.ts";
import { DATA, testWithData } from "../../testkit/needs.ts";

const SEEDED = { seed: 2140, numRuns: 200 };
const realBlock = (name) => readFileSync(`${DATA}/blocks/${name}.bin`);

function expectSameAsBitcoinjs(bytes) {
  const theirs = Block.fromBuffer(bytes);
  const ours = scanBlock(bytes);
  expect(ours.header).toEqual({
    hash: theirs.getId(),
    previous: Buffer.from(theirs.prevHash).reverse().toString("hex"),
    bits: theirs.bits,
  });
  expect(ours.transactions.map(({ txid, spends }) => [txid, spends.map(splitOutpoint)])).toEqual(
    theirs.transactions.map((tx) => [
      tx.getId(),
      tx.ins.map(({ hash, index }) => ({
        txid: Buffer.from(hash).reverse().toString("hex"),
        vout: index,
      })),
    ]),
  );
}

const bytes = (maxLength, minLength = 0) => fc.uint8Array({ minLength, maxLength, size: "max" });
const uint32 = fc.integer({ min: 0, max: 0xffffffff });

const transactions = fc
  .record({
    version: fc.nat(),
    locktime: uint32,
    ins: fc.array(
      fc.tuple(bytes(32, 32), uint32, bytes(300), fc.array(bytes(300), { maxLength: 2 })),
      { minLength: 1, maxLength: 3 },
    ),
    outs: fc.array(bytes(300), { minLength: 1, maxLength: 3 }),
  })
  .map(({ version, locktime, ins, outs }) => {
    const tx = Object.assign(new Transaction(), { version, locktime });
    for (const [hash, index, script, witness] of ins) {
      tx.setWitness(tx.addInput(hash, index, 0, script), witness);
    }
    for (const script of outs) tx.addOutput(script, 1n);
    return tx;
  });

function blockOf(txs) {
  const merkleRoot = Block.calculateMerkleRoot(txs);
  const fields = { prevHash: new Uint8Array(32), merkleRoot, transactions: txs };
  return Buffer.from(Object.assign(new Block(), fields).toBuffer());
}

const blocks = fc
  .uniqueArray(transactions, { minLength: 1, maxLength: 9, selector: (tx) => tx.getId() })
  .map(blockOf);

for (const name of ["mainnet-413567", "mainnet-540107", "mainnet-702861", "testnet-924634"]) {
  testWithData(`reads block ${name} as bitcoinjs-lib does`, () => {
    expectSameAsBitcoinjs(realBlock(name));
  });
}

test("reads random blocks as bitcoinjs-lib does", () => {
  fc.assert(fc.property(blocks, expectSameAsBitcoinjs), SEEDED);
});

test("reads a lone transaction's txid and scripts as bitcoinjs-lib does", () => {
  const check = (tx) => {
    const { txid, outputScripts } = parseTransaction(Buffer.from(tx.toBuffer()));
    expect(txid).toBe(tx.getId());
    expect(outputScripts).toEqual(tx.outs.map(({ script }) => Buffer.from(script)));
  };
  fc.assert(fc.property(transactions, check), SEEDED);
});

test("refuses a block that is cut short anywhere, or too long", () => {
  const check = (block, cut) => {
    expect(() => scanBlock(block.subarray(0, cut % block.length))).toThrow(MalformedError);
    expect(() => scanBlock(Buffer.concat([block, Buffer.of(0)]))).toThrow(MalformedError);
  };
  fc.assert(fc.property(blocks, fc.nat(), check), SEEDED);
});

test("a changed byte never changes what a block is said to hold", () => {
  const check = (block, at, mask) => {
    const damaged = Buffer.from(block);
    damaged[80 + (at % (block.length - 80))] ^= mask;
    let scanned;
    try {
      scanned = scanBlock(damaged);
    } catch (error) {
      expect(error).toBeInstanceOf(MalformedError);
      return;
    }
    // Only witness bytes, which txids do not cover, can change unnoticed.
    expect(scanned).toEqual(scanBlock(block));
  };
  fc.assert(fc.property(blocks, fc.nat(), fc.integer({ min: 1, max: 255 }), check), SEEDED);
});

test("takes the extremes that consensus allows", () => {
  const giant = (shape) => {
    const tx = new Transaction();
    tx.addInput(new Uint8Array(32), 0);
    tx.addOutput(new Uint8Array(), 0n);
    shape(tx);
    return blockOf([tx]);
  };
  expectSameAsBitcoinjs(giant((tx) => tx.setWitness(0, [new Uint8Array(3_990_000)])));
  expectSameAsBitcoinjs(giant((tx) => tx.setWitness(0, Array(600_000).fill(new Uint8Array()))));
  expectSameAsBitcoinjs(giant((tx) => tx.addOutput(new Uint8Array(990_000), 0n)));
});

test("refuses a block that repeats its last transaction under the same merkle root", () => {
  const txs = fc.sample(transactions, { seed: 1, numRuns: 3 });
  const repeated = blockOf([...txs, txs[2]]);
  expect(repeated.subarray(0, 80)).toEqual(blockOf(txs).subarray(0, 80));
  expect(() => scanBlock(repeated)).toThrow("repeats a transaction");
});

test("bitcoinjs-lib accepts the practice chain's blocks", () => {
  const chain = new PracticeChain();
  const { commitment, trigger } = chain.newVault();
  const { raw } = chain.mine([commitment, trigger]);
  const block = Block.fromBuffer(raw);
  expect(block.checkProofOfWork()).toBe(true);
  expect(Block.calculateMerkleRoot(block.transactions)).toEqual(new Uint8Array(block.merkleRoot));
  expectSameAsBitcoinjs(raw);
});

testWithData("real proof of work passes, and fails once the nonce changes", () => {
  const block = realBlock("mainnet-702861");
  expect(() => checkProofOfWork(NETWORKS.bitcoin, parseHeader(block))).not.toThrow();
  block[79] ^= 1;
  expect(() => checkProofOfWork(NETWORKS.bitcoin, parseHeader(block))).toThrow("proof of work");
});

test("difficulty may only fall at a retarget, and by four times at most", () => {
  const at =
    (height, bits, network = NETWORKS.bitcoin) =>
    () =>
      checkDifficulty(network, bits, { height: height - 1, bits: 0x17010000 });
  expect(at(2017, 0x17010000)).not.toThrow();
  expect(at(2017, 0x17010001)).toThrow("difficulty");
  expect(at(2016, 0x17040000)).not.toThrow();
  expect(at(2016, 0x17040001)).toThrow("difficulty");
  expect(at(2017, 0x1d00ffff, NETWORKS.testnet)).not.toThrow();
  expect(workOf(NETWORKS.bitcoin, 0x1d00ffff)).toBe(0x100010001n);
});
