import { Dimensions, VirtualSizes } from "@bitgo/unspents";
import * as utxolib from "@bitgo/utxo-lib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { fund, sizeOf } from "../../../src/features/cosigner/bitcoin/funding.ts";
import { readXpub } from "../../../src/features/cosigner/bitcoin/keys.ts";
import {
  UnsignedTx,
  unsignedOf,
  withAddresses,
} from "../../../src/features/cosigner/bitcoin/transaction.ts";
import { readScreeningList } from "../../../src/features/cosigner/payees.ts";
import {
  ADDRESS_TYPES,
  CHAIN_CODES,
  chainOf,
  DEEPER_LEAF,
  INPUT_SIZES,
  SCRIPT_LENGTHS,
  vsizeOf,
} from "../../../src/lib/bitcoin/chain-codes.ts";
import { derive } from "../../../src/lib/bitcoin/descriptors.ts";
import { feeAt, totalOf } from "../../../src/lib/bitcoin/fees.ts";
import { deriveAddress, descriptorOf, PAIRS } from "../../../src/lib/bitcoin/two-of-three.ts";
import { wallet } from "../../../testkit/wallets.js";

const { bitgo, bip32, networks } = utxolib;
const MAINNET = { private: 0x0488ade4, public: 0x0488b21e };

function trio(seed) {
  const [user, backup, belfry] = ["u", "b", "c"].map(
    (name) => wallet(name + seed, MAINNET).account,
  );
  const keys = {
    user: user.publicExtendedKey,
    backup: backup.publicExtendedKey,
    belfry: belfry.publicExtendedKey,
  };
  const theirs = new bitgo.RootWalletKeys(Object.values(keys).map((key) => bip32.fromBase58(key)));
  return { keys, theirs, roots: { user, backup, belfry } };
}

test("chain codes and every address are those of @bitgo/utxo-lib", () => {
  for (const type of ADDRESS_TYPES) {
    expect(chainOf(type, "receive")).toBe(bitgo.getExternalChainCode(type));
    expect(chainOf(type, "change")).toBe(bitgo.getInternalChainCode(type));
  }
  for (const { keys, theirs } of [1, 2, 3, 4].map(trio)) {
    for (const chain of CHAIN_CODES) {
      for (const position of [0, 1, 77, 2 ** 31 - 1]) {
        const { scriptPubKey } = bitgo.getWalletOutputScripts(theirs, chain, position);
        expect(deriveAddress(keys, { chain, position }).script).toEqual(scriptPubKey);
      }
      const descriptor = descriptorOf(keys, chain);
      if (descriptor)
        expect(derive(descriptor, "bitcoin", 5).script).toEqual(
          deriveAddress(keys, { chain, position: 5 }).script,
        );
    }
  }
});

test("size estimates are those of @bitgo/unspents", () => {
  expect(INPUT_SIZES.p2tr + DEEPER_LEAF).toBe(VirtualSizes.txP2trScriptPathLevel2InputSize);
  const types = (most) =>
    fc.array(fc.constantFrom(...ADDRESS_TYPES), { minLength: 1, maxLength: most });
  const agrees = (inputs, outputs) => {
    const unspents = inputs.map((type) => ({ chain: chainOf(type, "receive") }));
    const theirs = Dimensions.sum(
      Dimensions.fromUnspents(unspents, { p2tr: { scriptPathLevel: 1 } }),
      ...outputs.map((type) => Dimensions.fromOutputOnChain(chainOf(type, "change"))),
    );
    expect(
      vsizeOf(
        inputs,
        outputs.map((type) => SCRIPT_LENGTHS[type]),
      ),
    ).toBe(theirs.getVSize());
  };
  fc.assert(fc.property(types(30), types(10), agrees), { seed: 9 });
});

test("any two keys sign each type, as @bitgo/utxo-lib verifies, within the estimate", async () => {
  const { keys, roots } = trio(5);
  const coins = [0, 10, 20, 30].map((chain, n) => ({
    name: `${"ab".repeat(32)}:${n}`,
    sats: 50_000n,
    chain,
    position: n,
  }));
  const inputs = await withAddresses(keys, coins);
  const unsigned = new UnsignedTx(
    unsignedOf(coins, [{ sats: 190_000n, script: inputs[2].address.script }]),
    inputs,
  );
  for (const pair of PAIRS) {
    const signatures = coins.map((_, n) =>
      Object.fromEntries(pair.map((holder) => [holder, unsigned.sign(n, pair, roots[holder])])),
    );
    const { raw, vsize } = unsigned.complete(signatures);
    const theirs = bitgo.createTransactionFromBuffer(raw, networks.bitcoin, {
      amountType: "bigint",
    });
    const spent = inputs.map(({ address, sats }) => ({ script: address.script, value: sats }));
    for (const [n, { address }] of inputs.entries()) {
      const signers = bitgo.verifySignatureWithPublicKeys(
        theirs,
        n,
        spent,
        Object.values(address.pubkeys),
      );
      expect(signers).toEqual(Object.keys(keys).map((holder) => pair.includes(holder)));
    }
    const estimate = sizeOf(coins, [34]) + (pair === PAIRS[0] ? 0 : DEEPER_LEAF);
    expect(estimate - vsize).toBeGreaterThanOrEqual(0);
    expect(estimate - vsize).toBeLessThan(8);
  }
});

test("coin selection pays the rate, wastes no more than a change output, and finds what can be paid", () => {
  const coin = fc.record({
    sats: fc.bigInt(300n, 2_000_000n),
    chain: fc.constantFrom(...CHAIN_CODES),
  });
  const holds = (drawn, sats, rate) => {
    const coins = drawn.map((one, n) => ({ ...one, name: `coin ${n}`, position: n }));
    const feeFor = (vsize) => feeAt(rate, vsize);
    const funding = fund(
      { held: [], outputs: [{ sats, script: Buffer.alloc(22) }], changeLength: 34, feeFor },
      coins,
    );
    if (!funding)
      return void expect(totalOf(coins) - feeFor(sizeOf(coins, [22]))).toBeLessThan(sats);
    const fee = totalOf(funding.coins) - sats - funding.change;
    expect(new Set(funding.coins).size).toBe(funding.coins.length);
    expect(fee).toBeGreaterThanOrEqual(
      feeFor(sizeOf(funding.coins, funding.change ? [22, 34] : [22])),
    );
    expect(fee).toBeLessThan(feeFor(sizeOf(funding.coins, [22, 34])) + 546n);
  };
  fc.assert(
    fc.property(
      fc.array(coin, { maxLength: 20 }),
      fc.bigInt(546n, 5_000_000n),
      fc.integer({ min: 1, max: 200 }),
      holds,
    ),
    { seed: 9, numRuns: 500 },
  );
});

test("an xpub is read in any spelling, and a bad one is refused without being repeated", () => {
  const [{ xpub, origin, account }, main] = [wallet("x"), wallet("x", MAINNET)];
  expect(readXpub(` ${origin.replaceAll("h", "'").toUpperCase()}${main.xpub}\n`, "regtest")).toBe(
    origin + xpub,
  );
  expect(() => readXpub(xpub, "bitcoin")).toThrow(/^it is for a test network$/);
  expect(() => readXpub(account.privateExtendedKey, "regtest")).toThrow(
    /^it is a private key. Give the public one$/,
  );
  expect(() => readXpub(xpub.slice(0, -1), "regtest")).toThrow(/^it is mistyped or cut short$/);
  expect(() => readXpub(`${xpub}/0/*`, "regtest")).toThrow(/no path after it/);
});

test("a screening list takes columns, headings and comments, and names a line that it cannot read", async () => {
  const [{ address, script }, evm] = [wallet("x"), `0x${"ab".repeat(20)}`];
  const list = await readScreeningList(
    `# Ours\r\nSenders to hold\r\nname,address\r\n"Mallory",${address.toUpperCase()}\r\n\r\n${evm} # a mixer`,
  );
  expect([...list]).toEqual([script.toString("hex"), evm]);
  await expect(readScreeningList(`${evm}\n${address.slice(0, -1)}`)).rejects.toThrow(
    "its line 2 has no",
  );
  await expect(readScreeningList(`${address.slice(0, -1)}\n${evm}`)).rejects.toThrow("its line 1");
  for (const mistyped of [`${evm}0,a mixer's address`, `${evm}0\nOther addresses`])
    await expect(readScreeningList(`${mistyped}\n${evm}`)).rejects.toThrow("its line 1");
  await expect(readScreeningList("name,address\n")).rejects.toThrow("it holds no address");
});
