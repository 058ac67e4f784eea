import { Transaction } from "bitcoinjs-lib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { buildUnsigned, legacySighashAll } from "../../src/lib/bitcoin/building.ts";
import { selectCoins } from "../../src/lib/bitcoin/coin-selection.ts";

test("the legacy sighash of every input is that of bitcoinjs-lib", () => {
  const bytes = (length) =>
    fc.uint8Array({ minLength: length, maxLength: length }).map((drawn) => Buffer.from(drawn));
  const uint32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
  const agrees = (version, locktime, inputs, outputs, keys) => {
    const spends = inputs.map(([txid, vout]) => `${txid.toString("hex")}:${vout}`);
    const theirs = Transaction.fromBuffer(buildUnsigned(version, spends, outputs));
    theirs.locktime = locktime;
    for (const [n, [, , sequence]] of inputs.entries()) theirs.ins[n].sequence = sequence;
    const pushes = keys.flatMap((key) => [Buffer.of(33), key]);
    const multisig = Buffer.concat([Buffer.of(0x52), ...pushes, Buffer.of(0x53, 0xae)]);
    for (const n of inputs.keys()) {
      const expected = theirs.hashForSignature(n, multisig, Transaction.SIGHASH_ALL);
      expect(legacySighashAll(theirs.toBuffer(), n, multisig)).toEqual(Buffer.from(expected));
    }
  };
  const inputs = fc.array(fc.tuple(bytes(32), uint32, uint32), { minLength: 1, maxLength: 5 });
  const output = fc.record({ sats: fc.bigInt(0n, 10n ** 15n), script: bytes(34) });
  const outputs = fc.array(output, { minLength: 1, maxLength: 5 });
  const keys = fc.tuple(bytes(33), bytes(33), bytes(33));
  fc.assert(fc.property(fc.constantFrom(1, 2), uint32, inputs, outputs, keys, agrees), { seed: 9 });
});

test("selection adds nothing, the smallest coin that is enough, or else the largest coins", () => {
  const select = (held, amount) =>
    selectCoins(held, [50, 30, 20, 10], 3, (coins) => coins.reduce((a, b) => a + b, 0) >= amount);
  expect(select([5], 5)).toEqual([5]);
  expect(select([5], 25)).toEqual([5, 20]);
  expect(select([], 60)).toEqual([50, 30]);
  expect(select([], 101)).toEqual([50, 30, 20]);
});
