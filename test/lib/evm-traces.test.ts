import { expect, test } from "vitest";
import { callsPerDay, EvmPace } from "../../src/core/chain/sources/evm-pace.ts";
import { parseSourceSpec } from "../../src/core/chain/sources/spec.ts";
import { changeOf } from "../../src/features/wallets/facts.ts";
import { DAY, SECOND } from "../../src/lib/clock.ts";
import { readCallTraces, readFlatTraces } from "../../src/lib/evm/traces.ts";

const [A, B] = ["a", "b"].map((digit) => `0x${digit.repeat(40)}`);
const [BLOCK, TX, OTHER] = ["1", "2", "3"].map((digit) => `0x${digit.repeat(64)}`);
const block = { hash: BLOCK, transactions: [{ hash: TX, succeeded: true }] };

const flat = (traceAddress, subtraces, more = {}) => ({
  type: "call",
  blockHash: BLOCK,
  transactionHash: TX,
  traceAddress,
  subtraces,
  action: { callType: "call", from: A, to: B, value: "0x5" },
  ...more,
});

test("a call is undone by a revert at any depth above it, and a block's reward is no transfer", () => {
  const reward = { ...flat([], 0), type: "reward", transactionHash: null };
  const reverted = [flat([0], 1, { error: "Reverted" }), flat([0, 0], 1), flat([0, 0, 0], 0)];
  expect(readFlatTraces([flat([], 2), ...reverted, flat([1], 0), reward], block)).toEqual([
    [{ from: A, to: B, value: 5n }],
  ]);
});

test("a trace that is short, failed or of another block is refused", () => {
  expect(() => readFlatTraces([flat([], 2), flat([0], 0)], block)).toThrow("did not trace all");
  expect(() => readFlatTraces([flat([], 0, { blockHash: OTHER })], block)).toThrow("another block");
  const result = { type: "CALL", from: A };
  expect(() => readCallTraces([{ txHash: OTHER, result }], block)).toThrow("did not trace");
  expect(() => readCallTraces([{ txHash: TX, error: "execution timeout" }], block)).toThrow();
  expect(readCallTraces([{ result }], block)).toEqual([[]]);
});

test("an OP Stack deposit mints its ETH even if its call fails", () => {
  const deposit = { kind: "evm", from: A, to: B, value: "7", minted: "9", fee: "0" };
  expect(changeOf({ ...deposit, succeeded: true }, A)).toBe(2n);
  expect(changeOf({ ...deposit, succeeded: false }, A)).toBe(9n);
});

test.each([
  [12, 28_800, 2.5],
  [2, 172_800, 2],
])(
  "with a block every %i s, a day stays within %i calls and no block waits long",
  (seconds, calls, wait) => {
    const pace = new EvmPace();
    let [polls, longest, number] = [0, 0, 0];
    for (let now = 0; now < DAY; now += pace.period, polls++) {
      const tip = Math.floor(now / SECOND / seconds);
      if (tip > number) longest = Math.max(longest, now / SECOND - (number + 1) * seconds);
      number = tip;
      pace.saw({ number, timestamp: number * seconds });
    }
    expect(callsPerDay(seconds * SECOND, false)).toBe(calls);
    expect(polls + 2 * number).toBeLessThanOrEqual(calls);
    expect(longest).toBeLessThanOrEqual(wait);
  },
);

test("a source's options are checked, and are not sent to the provider", () => {
  const parse = (query) => parseSourceSpec(`base=evm:http://127.0.0.1:1/?${query}`);
  const { url, evm } = parse("key=1&mode=light&every=30");
  expect([url.search, evm.sampleEvery]).toEqual(["?key=1", 30 * SECOND]);
  expect(() => parse("mode=cheap")).toThrow('mode must be "blocks" or "light"');
  expect(() => parse("every=30")).toThrow("every is for mode=light");
  expect(() => parse("mode=light&every=0")).toThrow("from 5 to 600");
  expect(() => parse("traces=no")).toThrow('traces must be "on" or "off"');
});
