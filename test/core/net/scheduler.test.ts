// The order and pace of requests to one server, on a clock that moves only when nothing else can.
import { setMaxListeners } from "node:events";
import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { RequestScheduler } from "../../../src/core/net/scheduler.ts";
import { HOUR, MINUTE, SECOND } from "../../../src/lib/clock.ts";
import { TestClock } from "../../../testkit/clock.ts";

const NEVER = new AbortController().signal;
setMaxListeners(0, NEVER);

function server(budget, testNetwork = 0) {
  const clock = new TestClock();
  const scheduler = new RequestScheduler(clock, budget, { usual: 1, testNetwork });
  const [mainnet, testnet] = [scheduler.gateFor("usual"), scheduler.gateFor("testNetwork")];
  const startedAt = clock.now();
  const sent = [];
  async function ask(name, urgency, gate = mainnet) {
    const permit = await gate.enter(urgency, NEVER);
    sent.push({ name, at: clock.now() - startedAt });
    return permit;
  }
  return {
    ...{ clock, mainnet, testnet, sent, ask },
    count: (name) => sent.filter((one) => one.name === name).length,
    /** Asks again as soon as it has been answered, for ever. */
    async flood(name, urgency, gate = mainnet) {
      for (;;) await ask(name, urgency, gate);
    },
    async pass(time, step = 250) {
      for (let left = time; left > 0; left -= step) {
        await setImmediate();
        clock.advance(step);
      }
      await setImmediate();
    },
  };
}

const rescue = (deadline, withdrawn = NEVER) => ({ queue: "rescue", deadline, withdrawn });

test("a new block's requests go at once, whatever else floods the server", async () => {
  const { ask, flood, pass, sent, count } = server(600);
  for (const queue of ["check", "live", "resend", "spare"]) void flood(queue, queue);
  for (let n = 0; n < 500; n++) void flood("rescue", rescue(n));
  await pass(HOUR);
  expect(sent.length).toBeGreaterThan(640);
  expect(sent.length).toBeLessThanOrEqual(660);
  for (const queue of ["check", "rescue", "live", "resend", "spare"])
    expect(count(queue)).toBeGreaterThan(50);

  void (async () => {
    for (let n = 0; n < 5; n++) await ask("block", "block");
  })();
  await pass(3 * SECOND);
  expect(count("block")).toBe(5);
});

test("the tip and blocks get half of the budget if they need it", async () => {
  const { flood, pass, count } = server(600);
  for (const queue of ["block", "check", "rescue", "live", "resend", "spare"])
    void flood(queue, queue);
  await pass(HOUR);
  expect(count("block")).toBeGreaterThanOrEqual(330);
});

test("a catch-up that takes every request still lets every second one be a new rescue", async () => {
  const { flood, pass, sent } = server(600);
  void flood("block", "block");
  void flood("rescue", rescue(1));
  void flood("look-back", "spare");
  await pass(2 * SECOND);
  expect(sent.slice(0, 6).map(({ name }) => name)).toEqual(
    Array(3).fill(["block", "rescue"]).flat(),
  );
});

test("rebroadcasts and look-backs leave most of the budget to a long catch-up, but not all", async () => {
  const { flood, pass, count } = server(600);
  for (let n = 0; n < 100; n++) void flood("resend", "resend");
  for (const queue of ["catchUp", "spare"]) void flood(queue, queue);
  await pass(HOUR);
  expect(count("catchUp")).toBeGreaterThan(450);
  expect(Math.min(count("resend"), count("spare"))).toBeGreaterThan(50);
});

test("rescues go by their deadline, and one that is withdrawn costs nothing", async () => {
  const { ask, flood, pass, sent } = server(600);
  void flood("resend", "resend");
  await pass(MINUTE + SECOND);
  await ask("first", rescue(0));
  const withdrawal = new AbortController();
  const withdrawn = ask("withdrawn", rescue(1, withdrawal.signal));
  withdrawal.abort();
  sent.length = 0;
  for (const deadline of [30, 10, 40, 20]) void ask(deadline, rescue(deadline));
  await expect(withdrawn).rejects.toThrow("withdrawn");
  await pass(MINUTE);
  expect(sent.map(({ name }) => name).filter(Number)).toEqual([10, 20, 30, 40]);
});

test("50 questions after downtime go within five minutes, beside everything else", async () => {
  const { ask, flood, pass, count, testnet, mainnet } = server(600, 1);
  void flood("storm", "block", testnet);
  await pass(3 * SECOND);
  for (let n = 0; n < 50; n++) void ask("check", "check");
  // The first block, the tip, the fork point and the six newest blocks.
  for (let n = 0; n < 11; n++) void ask("start", "block");
  for (const queue of ["live", "spare"]) void flood(queue, queue);
  for (let time = 0; time < 280 * SECOND; time += mainnet.pollPeriod) {
    void ask("tip", "block");
    await pass(mainnet.pollPeriod);
  }
  expect(count("check")).toBe(50);
});

test("a test network gets what mainnet leaves, and takes nothing that it wants", async () => {
  const shares = [];
  for (const storm of [false, true]) {
    const { flood, pass, count, testnet, mainnet } = server(600, storm ? 1 : 0);
    if (storm) void flood("storm", "block", testnet);
    await pass(10 * MINUTE);
    const left = count("storm");
    void flood("look-back", "spare");
    await pass(HOUR);
    shares.push({ left, poll: mainnet.pollPeriod, lookBacks: count("look-back") });
    expect(count("storm")).toBe(left);
  }
  const [alone, stormy] = shares;
  expect(stormy.left).toBeGreaterThan(100);
  expect(stormy.poll).toBe(alone.poll);
  // The top eight of the burst are the test network's.
  expect(stormy.lookBacks).toBeGreaterThanOrEqual(alone.lookBacks - 8);
});

test.each([250, 2000])("learns that a server wants %i ms between requests", async (gap) => {
  const { ask, pass, clock, mainnet } = server(undefined);
  const outcomes = [];
  let limit = gap;
  let servedAt = 0;
  void (async () => {
    while (limit > 0) {
      const permit = await ask("any", "spare");
      const served = clock.now() - servedAt >= limit;
      outcomes.push(served);
      if (served) servedAt = clock.now();
      permit[served ? "served" : "throttled"]();
    }
  })();
  await pass(10 * MINUTE, 25);
  const served = outcomes.filter(Boolean).length;
  expect(served).toBeGreaterThan((0.65 * 10 * MINUTE) / gap);
  expect(outcomes.length - served).toBeLessThan(served / 10);
  expect(mainnet.isLimited).toBe(true);

  limit = 0;
  await pass(2 * HOUR, MINUTE);
  expect([mainnet.isLimited, mainnet.pollPeriod]).toEqual([false, SECOND]);
});

test("a server that refuses one request in 25, whatever the pace, is still asked about once a second", async () => {
  const { ask, pass, sent } = server(undefined);
  void (async () => {
    for (;;) (await ask("any", "block"))[sent.length % 25 ? "served" : "throttled"]();
  })();
  await pass(20 * MINUTE, 100);
  expect(sent.length).toBeGreaterThan(20 * 40);
});
