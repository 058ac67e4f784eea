import fc from "fast-check";
import { expect, test } from "vitest";
import { childSize, selectChildCoins } from "../../../src/features/fee-wallet/index.ts";
import { childFee, climb, credible, nextBid, pickRung } from "../../../src/features/rescue/bid.ts";
import { coversOf } from "../../../src/features/rescue/funding.ts";
import { defaultWait, progressOf } from "../../../src/features/rescue/timing.ts";

const holds = (...parts) => fc.assert(fc.property(...parts), { seed: 6, numRuns: 3000 });

const rate = fc.integer({ min: 1, max: 200_000 }).map((tenths) => tenths / 10);
const lowRate = fc.integer({ min: 1, max: 3000 }).map((tenths) => tenths / 10);
const progress = fc.integer({ min: 0, max: 1000 }).map((n) => n / 1000);
const amount = (max) => fc.bigInt({ min: 0n, max });
const priced = (most) =>
  fc.record({ fee: amount(most), vsize: fc.integer({ min: 100, max: 1000 }) });
const ladder = fc
  .uniqueArray(amount(2_000_000n), { minLength: 1, maxLength: 60 })
  .map((fees) =>
    fees.sort((a, b) => Number(a - b)).map((fee) => ({ fee, vsize: 140, anchor: undefined })),
  );
const coins = fc
  .array(fc.bigInt({ min: 294n, max: 200_000n }), { maxLength: 20 })
  .map((all) => all.map((sats, n) => ({ name: `coin ${n}`, sats })));

// The oracles are written out here, and not taken from the code under test.
const sum = (all) => all.reduce((a, b) => a + b, 0n);
const rateOf = (...all) =>
  Number(sum(all.map(({ fee }) => fee))) / all.reduce((size, { vsize }) => size + vsize, 0);
const replaces = (next, old) =>
  next.fee >= old.fee + BigInt(next.vsize) &&
  next.fee * BigInt(old.vsize) > old.fee * BigInt(next.vsize);

test("the rate climbs from the estimate to the ceiling, and never falls", () => {
  holds(rate, rate, progress, progress, (start, ceiling, a, b) => {
    const top = Math.max(start, ceiling);
    expect([climb(start, ceiling, 0), climb(start, ceiling, 1)]).toEqual([start, top]);
    const [early, late] = [Math.min(a, b), Math.max(a, b)].map((at) => climb(start, ceiling, at));
    expect(start <= early && early <= late && late <= top).toBe(true);
  });
});

test("what sources ask is believed up to 500 sat/vB at first, and wholly from half way", () => {
  holds(rate, rate, progress, (asked, ceiling, at) => {
    const believed = credible(asked, ceiling, at);
    expect(believed).toBeLessThanOrEqual(at === 0 ? Math.min(asked, 500) : asked);
    expect(believed).toBeGreaterThanOrEqual(at >= 0.5 ? asked : Math.min(asked, 500));
  });
});

test("the climb is whole with a quarter of the race left, and no later than the last safe block", () => {
  const blocks = fc.integer({ min: 1, max: 600 });
  holds(blocks, blocks, blocks, (delay, start, depth) => {
    const [now, next] = [progressOf(delay, start, depth), progressOf(delay, start, depth + 1)];
    expect(0 <= now && now <= next && next <= 1).toBe(true);
    const [left, race] = [delay - 1 - depth, Math.max(delay - 1 - start, 0)];
    expect(now === 1).toBe(4 * left <= race);
    expect(progressOf(delay, start, 0)).toBe(0);
  });
});

test("the wait is a third of the delay, or none where that leaves under six blocks", () => {
  expect([1, 2, 7, 8, 9, 432, 65_535].map(defaultWait)).toEqual([0, 0, 0, 2, 3, 144, 21_845]);
});

test("the first rung is the cheapest that meets the rate, or else the dearest", () => {
  holds(ladder, rate, (rungs, wanted) => {
    const enough = rungs.filter((rung) => rateOf(rung) >= wanted);
    expect(pickRung(rungs, wanted)).toBe(enough[0] ?? rungs.at(-1));
  });
});

test("a rung gives way only when it must, and only to one that may replace it", () => {
  holds(ladder, rate, fc.nat(), (rungs, wanted, n) => {
    const liveRung = rungs[n % rungs.length];
    const next = pickRung(rungs, wanted, liveRung);
    const able = rungs.filter((rung) => replaces(rung, liveRung));
    if (rateOf(liveRung) >= wanted || able.length === 0) expect(next).toBe(liveRung);
    else expect(next).toBe(able.find((rung) => rateOf(rung) >= wanted) ?? able.at(-1));
  });
});

test("a child keeps to its limit, replaces what it must, and meets the rate if it can", () => {
  const terms = fc.record({
    parent: priced(5000n),
    vsize: fc.integer({ min: 150, max: 900 }),
    rate: lowRate,
    limit: amount(200_000n),
    displaced: fc.array(priced(60_000n), { maxLength: 2 }),
  });
  holds(terms, (given) => {
    const { parent, vsize, rate: wanted, limit, displaced } = given;
    const relays = (fee) => fee >= vsize && displaced.every((old) => replaces({ fee, vsize }, old));
    const fee = childFee(given);
    expect(fee !== undefined).toBe(rateOf(parent) < wanted && relays(limit));
    if (fee === undefined) return;
    expect(fee <= limit && relays(fee)).toBe(true);
    const enough = (paid) => rateOf(parent, { fee: paid, vsize }) >= wanted - 1e-9;
    expect(enough(fee) || fee === limit).toBe(true);
    const less = fee - BigInt(vsize) - 2n;
    expect(enough(less) && relays(less), "it overpays").toBe(false);
  });
});

test("through a whole race each child replaces the last, within the budget, TRUC and the coins", () => {
  const estimates = fc.array(fc.option(lowRate, { nil: undefined }), {
    minLength: 2,
    maxLength: 30,
  });
  holds(priced(3000n), amount(300_000n), coins, estimates, (paid, budget, wallet, market) => {
    const parent = { ...paid, anchor: {} };
    let last;
    for (const [n, estimate] of market.entries()) {
      const held = last?.coins ?? [];
      const line = selectChildCoins(
        held,
        wallet.filter((coin) => !held.includes(coin)),
        budget,
      );
      const race = {
        ladder: [parent],
        liveRung: n > 0 ? parent : undefined,
        child: last,
        rival: undefined,
      };
      const terms = { estimate, floor: 0, progress: n / (market.length - 1), passedOver: true };
      const { child } = nextBid({ ...race, ...terms, budget, coins: line });
      if (n === 0 && rateOf(parent) >= (estimate ?? 1)) expect(child).toBeUndefined();
      if (last && child !== last) expect(replaces(child, last)).toBe(true);
      last = child;
      if (!child) continue;
      expect(
        child.fee <= budget && child.vsize <= 1000 && rateOf(parent, child) > rateOf(parent),
      ).toBe(true);
      expect(sum(child.coins.map(({ sats }) => sats)) - child.fee).toBeGreaterThanOrEqual(294n);
      expect(new Set(child.coins).size).toBe(child.coins.length);
    }
    const covered = wallet.some(({ sats }) => sats >= budget + 294n);
    // One sat of rounding aside, the deadline gets all of the budget.
    if (covered && budget > 10_000n) expect(last.fee).toBeGreaterThanOrEqual(budget - 1n);
  });
});

test("a rival child is outbid if it pays too little, and otherwise left to do the work", () => {
  const parent = { fee: 0n, vsize: 150, anchor: {} };
  holds(priced(60_000n), lowRate, (rival, estimate) => {
    const race = { ladder: [parent], liveRung: parent, child: undefined, rival, passedOver: false };
    const means = { budget: 500_000n, coins: [{ name: "coin", sats: 10n ** 8n }] };
    const bid = (more) =>
      nextBid({ ...race, ...means, estimate, floor: 0, progress: 0, ...more }).child;
    if (rateOf(parent, rival) < estimate) expect(replaces(bid(), rival)).toBe(true);
    else expect(bid()).toEqual(bid({ rival: undefined }));
    expect(bid().vsize).toBe(childSize(1));
  });
});

test("no coin and no allowance is counted for two rescues", () => {
  const budgets = fc.array(fc.bigInt({ min: 1n, max: 150_000n }), { maxLength: 8 });
  holds(budgets, coins, amount(400_000n), (all, wallet, allowance) => {
    const needs = all.map((budget) => ({ budget, payerId: 1 }));
    const found = coversOf(needs, wallet, new Map([[1, allowance]])).map(
      ({ shortfall }) => shortfall,
    );
    const covered = all.filter((_, n) => found[n] === null);
    expect(covered.length).toBeLessThanOrEqual(wallet.length);
    expect(sum(covered) <= allowance && sum(covered) <= sum(wallet.map(({ sats }) => sats))).toBe(
      true,
    );
    if (all[0] <= allowance && wallet.some(({ sats }) => sats >= all[0] + 294n))
      expect(found[0]).toBeNull();
  });
});
