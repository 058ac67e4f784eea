import { createBase58check } from "@scure/base";
import { crypto } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { buildTransaction } from "../../src/demo/transactions.ts";
import { signingOf } from "../../src/features/wallets/bitcoin/signing.ts";
import { openingOf } from "../../src/lib/bitcoin/openings.ts";
import { locksUsedBy } from "../../src/lib/bitcoin/signed-path.ts";
import { NO_LOCKS, nameOfLocks, spendingPathsOf } from "../../src/lib/bitcoin/spending-paths.ts";
import { outpoint } from "../../src/lib/bitcoin/transaction.ts";
import { addressAt, liana, withKeys } from "../../testkit/timelocks.ts";
import { COLD } from "../../testkit/wallets.js";

const NUMS = "0250929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";
const base58 = createBase58check(crypto.sha256);
const UNSPENDABLE = base58.encode(
  Buffer.concat([base58.decode(COLD.xpub).subarray(0, 45), Buffer.from(NUMS, "hex")]),
);
const keys = (count) => Array.from({ length: count }, (_, n) => `s:pk(K${n})`).join(",");

test.each([
  ["wsh(sortedmulti(2,@A,@B))", []],
  [liana("older(52560)"), ["0: 1 of 1", "1 older(52560): 1 of 1"]],
  [liana("older(65546)"), ["0: 1 of 1", "1 older(10): 1 of 1"]],
  [liana("older(65536)"), []],
  [
    `tr(${UNSPENDABLE}/0/*,{and_v(v:pk(@C),older(9)),multi_a(2,@A,@B)})`,
    ["0: 2 of 2", "1 older(9): 1 of 1"],
  ],
  [
    "wsh(thresh(3,pk(@A),s:pk(@B),s:pk(@C),sln:after(900),sln:after(800)))",
    ["0: 3 of 3", "1 after(800): 2 of 3", "2 after(900): 1 of 3"],
  ],
  [
    "wsh(or_d(pk(@A),and_v(v:pk(@B),and_v(v:older(5),after(700)))))",
    ["0: 1 of 1", "1 older(5) and after(700): 1 of 1"],
  ],
  ["wsh(and_v(v:pk(@A),older(5)))", ["0 older(5): 1 of 1"]],
  [
    "wsh(or_i(and_v(v:pk(@A),older(5)),and_v(v:pk(@B),after(700))))",
    ["1 older(5): 1 of 1", "2 after(700): 1 of 1"],
  ],
  [`wsh(thresh(30,pk(@A),${keys(59)},sln:older(7)))`, ["0: 30 of 60", "1 older(7): 29 of 60"]],
])("reads the paths of %s", async (template, expected) => {
  const paths = await spendingPathsOf([withKeys(template, "0/*")]);
  const words = paths.map(
    (path) =>
      `${`${path.number} ${nameOfLocks(path)}`.trim()}: ${path.signatures} of ${path.keys.length}`,
  );
  expect(words).toEqual(expected);
});

test("refuses what it cannot read, and does not call it free of timelocks", async () => {
  await expect(spendingPathsOf(["wsh(or_x(pk(A),older(5)))"])).rejects.toThrow("not miniscript");
  await expect(spendingPathsOf(["wsh(or_d(pk(A),older(5))"])).rejects.toThrow("brackets");
});

test("a year's lock warns thirty days and seven days ahead", () => {
  const birth = { height: 1, minedAt: 0, medianTime: 0 };
  const stageAt = (left) =>
    openingOf({ older: 52_560, after: 0 }, birth, { height: 52_560 - left, now: 0 }).stage;
  expect([4321, 4320, 1009, 1008, 1, 0].map(stageAt).join()).toBe(
    "closed,approaching,approaching,near,near,open",
  );
});

test("a witness that a bad signature could send down either branch names no path", async () => {
  const { witnessScript } = addressAt("wsh(andor(pk(@A),pk(@B),and_v(v:pk(@C),older(5))))");
  const witness = [Buffer.alloc(71, 1), Buffer.alloc(71, 2), Buffer.from(witnessScript)];
  expect(await locksUsedBy(witness, { older: 5, after: 0 }, false)).toBeUndefined();
  expect(await locksUsedBy(witness, { older: 4, after: 0 }, false)).toEqual(NO_LOCKS);
});

test("without a witness, a sequence can rule recovery out", async () => {
  const outputs = [{ script: COLD.script, sats: 1n }];
  const { raw } = buildTransaction([outpoint("11".repeat(32), 0)], outputs, { witness: [] });
  expect(await signingOf(raw, [withKeys(liana("older(10)"), "0/*")], [0])).toMatchObject({
    path: "primary",
    evidence: "locks",
  });
});
