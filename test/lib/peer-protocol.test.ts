import { readFileSync } from "node:fs";
import { Block } from "bitcoinjs-lib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { checkMerkleProof, parseHeader, scanBlock } from "../../src/lib/bitcoin/block.ts";
import { hashToWire, MalformedError, sha256d } from "../../src/lib/bitcoin/bytes.ts";
import { ancestorAt, HeaderTree, locatorOf } from "../../src/lib/bitcoin/header-tree.ts";
import { NETWORKS } from "../../src/lib/bitcoin/networks.ts";
import * as p2p from "../../src/lib/bitcoin/p2p.ts";
import { scanTransaction } from "../../src/lib/bitcoin/transaction.ts";
import { retarget } from "../../src/lib/bitcoin/work.ts";
import { DAY, SECOND } from "../../src/lib/clock.ts";
import { DATA, testWithData } from "../../testkit/needs.ts";

const BITS = 0x203fffff;
const EASY = { consensus: { genesis: "", easiestBits: 0x207fffff, steadyDifficulty: true } };
const START = 1_800_000_000;

/** bitcoinjs-lib builds it, and judges its proof of work. */
function mined(parent, { after = 600, bits = parent.bits, meetsTarget = true } = {}) {
  const facts = { prevHash: hashToWire(parent.hash), merkleRoot: Buffer.alloc(32), bits };
  const block = Object.assign(new Block(), facts, { timestamp: parent.time / SECOND + after });
  while (block.checkProofOfWork() !== meetsTarget) block.nonce++;
  return Buffer.from(block.toBuffer(true));
}

function chainFrom(height) {
  const header = mined({ hash: "00".repeat(32), time: START * SECOND, bits: BITS });
  const tree = new HeaderTree(EASY, { hash: parseHeader(header).hash, height, header });
  const chain = {
    tree,
    tip: tree.checkpoint,
    add: (how) => tree.add(mined(chain.tip, how), chain.tip.time + 30 * DAY),
    grow(count, how) {
      for (let n = 0; n < count; n++) chain.tip = chain.add(how);
    },
  };
  return chain;
}

// From Bitcoin Core's pow_tests: mainnet's retargets at 32,256, 2,016 and 68,544, and one made longer.
test.each([
  [0x1d00ffff, 1262152739 - 1261130161, 0x1d00d86a],
  [0x1d00ffff, 1233061996 - 1231006505, 0x1d00ffff],
  [0x1c05a3f4, 1279297671 - 1279008237, 0x1c0168fd],
  [0x1c387f6f, 1269211443 - 1263163443, 0x1d00e1fd],
])("a retarget from %i after %i s gives %i", (bits, seconds, next) => {
  expect(retarget(NETWORKS.bitcoin, bits, seconds)).toBe(next);
});

test("a header needs its proof of work, the chain's difficulty and a possible time", () => {
  const chain = chainFrom(2016);
  chain.grow(20, { after: 300 });
  expect(() => chain.add({ meetsTarget: false })).toThrow("lacks proof of work");
  expect(() => chain.add({ bits: 0x207fffff })).toThrow("difficulty");
  expect(() => chain.add({ after: -1500 })).toThrow("too early");
  expect(chain.add({ after: -1499 }).height).toBe(2037);
  expect(() => chain.add({ after: 31 * 86_400 })).toThrow("in the future");

  chain.grow(2015 - 20, { after: 300 });
  const bits = retarget(EASY, BITS, 2015 * 300);
  expect(bits >> 16).toBe(0x201f);
  expect(() => chain.add({ bits: BITS })).toThrow("difficulty");
  expect(() => chain.add({ bits: bits + 1 })).toThrow("difficulty");
  expect(chain.add({ bits }).height).toBe(4032);
});

test("a chain is not the network's while it is old, or has too little work for its age", () => {
  const [honest, slow] = [chainFrom(0), chainFrom(0)];
  honest.grow(200);
  slow.grow(20, { after: 6000 });
  const now = honest.tip.time;
  expect(slow.tip.time).toBe(now);
  expect(honest.tree.hasMinimumWork(honest.tip, now)).toBe(true);
  expect(honest.tree.hasMinimumWork(honest.tip, now + 2 * DAY)).toBe(false);
  expect(slow.tree.hasMinimumWork(slow.tip, now)).toBe(false);
});

test("a header that joins nothing is not kept, and a locator ends at the checkpoint", () => {
  const chain = chainFrom(500);
  chain.grow(300);
  expect(chain.tree.add(mined({ ...chain.tip, hash: "ab".repeat(32) }), Infinity)).toBeUndefined();
  const heights = locatorOf(chain.tip).map((hash) => chain.tree.find(hash).height);
  expect(heights.slice(8)).toEqual([792, 791, 790, 788, 784, 776, 760, 728, 664, 536, 500]);
  expect(ancestorAt(chain.tip, 499)).toBeUndefined();
});

testWithData(
  "a merkle proof holds for a real block's last transaction, and for no other place",
  () => {
    const raw = readFileSync(`${DATA}/blocks/testnet-924634.bin`);
    const { transactions } = scanBlock(raw);
    const branch = [];
    let level = transactions.map(({ txid }) => hashToWire(txid));
    for (; level.length > 1; ) {
      branch.push(
        Buffer.from(level.at(level.length % 2 ? -1 : -2))
          .reverse()
          .toString("hex"),
      );
      const below = level;
      level = Array.from({ length: Math.ceil(below.length / 2) }, (_, n) =>
        sha256d(Buffer.concat([below[2 * n], below[2 * n + 1] ?? below[2 * n]])),
      );
    }
    const prove = (n, position) => () =>
      checkMerkleProof(raw, transactions[n].stripped, branch, position);
    expect(prove(14, 14)).not.toThrow();
    expect(prove(14, 12)).toThrow("merkle proof is wrong");
    expect(prove(13, 14)).toThrow("merkle proof is wrong");
  },
);

const SEEDED = { seed: 16, numRuns: 1500 };
const HASHES = ["ab", "cd"].map((byte) => byte.repeat(32));
const VALID = [
  [p2p.parseVersion, p2p.versionPayload("/x/", START)],
  [p2p.parseInventory, p2p.inventoryOf(HASHES)],
  [p2p.parseHeaders, Buffer.concat([Buffer.of(2), Buffer.alloc(162)])],
  [p2p.parseAddresses, Buffer.concat([Buffer.of(2), Buffer.alloc(60, 7)])],
  [p2p.parseFeeFilter, Buffer.alloc(8, 1)],
  [scanTransaction, Buffer.from(`02000000${"01".padEnd(84, "0")}${"01".padEnd(28, "0")}`, "hex")],
];

/** Valid bytes with some changed, and cut short or made longer. */
const mutantsOf = (valid) =>
  fc
    .tuple(
      fc.array(fc.tuple(fc.nat(valid.length - 1), fc.nat(255)), { maxLength: 4 }),
      fc.option(fc.nat(valid.length + 9)),
    )
    .map(([changes, length]) => {
      const bytes = Buffer.from(valid);
      for (const [at, value] of changes) bytes[at] = value;
      return Buffer.concat([bytes], length ?? bytes.length);
    });

test.each(VALID.map(([parse, valid]) => [parse.name, parse, valid]))(
  "%s reads any bytes, or calls them malformed",
  (_, parse, valid) => {
    expect(parse(valid)).toBeDefined();
    const anyBytes = fc.uint8Array({ maxLength: 200 }).map((bytes) => Buffer.from(bytes));
    const holds = (bytes) => {
      try {
        return parse(bytes) !== undefined;
      } catch (error) {
        return error instanceof MalformedError;
      }
    };
    fc.assert(fc.property(fc.oneof(anyBytes, mutantsOf(valid)), holds), SEEDED);
  },
);

test("messages come out whole however the stream is cut, and a damaged one never does", async () => {
  const { magic } = NETWORKS.regtest;
  const payloads = [Buffer.alloc(0), Buffer.alloc(300, 5), Buffer.alloc(8, 9)];
  const stream = Buffer.concat(payloads.map((payload) => p2p.frame(magic, "ping", payload)));
  async function read(bytes, size) {
    const pieces = Array.from({ length: Math.ceil(bytes.length / size) }, (_, n) =>
      bytes.subarray(n * size, (n + 1) * size),
    );
    const found = [];
    try {
      for await (const { payload } of p2p.unframe(magic, pieces)) found.push(payload);
    } catch (error) {
      expect(error).toBeInstanceOf(MalformedError);
    }
    return found;
  }
  const property = fc.asyncProperty(
    mutantsOf(stream),
    fc.integer({ min: 1, max: 400 }),
    async (bytes, size) => {
      expect(await read(stream, size)).toEqual(payloads);
      const found = await read(bytes, size);
      expect(found).toEqual(payloads.slice(0, found.length));
    },
  );
  await fc.assert(property, { ...SEEDED, numRuns: 300 });
});

test("a list longer than Bitcoin Core would send is refused before it is read", () => {
  const count = (length) => Buffer.of(0xfd, length & 0xff, length >> 8);
  expect(() => p2p.parseInventory(count(50_001))).toThrow("oversized");
  expect(() => p2p.parseHeaders(count(2001))).toThrow("oversized");
  expect(() => p2p.parseAddresses(count(1001))).toThrow("oversized");
});
