import { expect, test } from "vitest";
import { statusOf } from "../../../src/core/chain/follow/status.ts";
import { StandIn } from "../../../src/demo/stand-in.ts";
import { MINUTE, SECOND } from "../../../src/lib/clock.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

async function observed(options = {}) {
  const world = await startTower(options);
  const health = async () => (await fetch(`${world.url}/api/health`)).json();
  const becomes = (status) =>
    world.until(async () => {
      const now = await health();
      return now.status === status && now;
    });
  return Object.assign(world, { health, becomes });
}

class Monitor extends StandIn {
  answer() {
    return { status: 200, body: "OK" };
  }
}

test("health has 0watch's shape and each network's state, and no credentials", async () => {
  const { url, esplora, becomes, clock } = await observed({
    sources: ({ esplora }) => [
      `regtest=esplora:${esplora.url.replace("//", "//me:hunter2@")}/api?key=hunter2`,
    ],
  });
  const health = await becomes("ok");
  const recent = expect.toSatisfy((at) => at <= clock.now() && at > clock.now() - 10 * MINUTE);
  expect(health).toMatchObject({
    timestamp: recent,
    indexer: { status: "ok", lastBlockAt: recent, latency: expect.any(Number) },
    problems: [],
    networks: [
      {
        network: "regtest",
        tip: 10,
        scannedHeight: 10,
        lastGoodLookAt: recent,
        gaps: [],
        sources: [{ name: `esplora:${new URL(esplora.url).host}`, state: "ok", height: 10 }],
      },
    ],
  });
  expect((await fetch(`${url}/readyz`)).status).toBe(200);
  await esplora.stop();
  const blind = await becomes("degraded");
  expect(blind.problems).toEqual([expect.stringContaining("Cannot see the regtest chain")]);
  expect(JSON.stringify([health, blind])).not.toContain("hunter2");
  expect((await fetch(`${url}/readyz`)).status).toBe(200);
  await esplora.start();
  await becomes("ok");
});

test("one source that is down does not degrade a tower that has another", async () => {
  const { until, health } = await observed({
    sources: ({ esplora }) => [
      `regtest=esplora:${esplora.url}`,
      `regtest=esplora:${esplora.url}/wrong`,
    ],
  });
  await until(async () => (await health()).networks[0].sources[1].state === "failing");
  expect((await health()).status).toBe("ok");
});

test("a known block that stays unscanned for 20 s degrades it", async () => {
  const { chain, esplora, health, becomes, until } = await observed({ patience: 10 * MINUTE });
  const held = [];
  esplora.intercept = ({ url }) =>
    url.endsWith("/raw") && new Promise((release) => held.push(release));
  chain.mineEmpty(1);
  await until(() => held.length > 0);
  expect((await health()).status).toBe("ok");
  const { timestamp, networks, indexer } = await becomes("degraded");
  expect(networks[0]).toMatchObject({ tip: 11, scannedHeight: 10 });
  expect(Math.floor((timestamp - networks[0].unscannedSince) / SECOND)).toBe(20);
  expect(indexer.status).toBe("degraded");
  held[0]();
  expect((await becomes("ok")).networks[0].scannedHeight).toBe(11);
});

test.each([0, 1, 2])(
  "a block that is stored after read %i of a status is shown as scanned or as waiting",
  async (before) => {
    const [old, next] = [10, 11].map((height) => ({ hash: `${height}`, height, active: true }));
    let reads = 0;
    const stored = () => (reads++ < before ? [old] : [old, next]);
    const tree = {
      tip: async () => stored().at(-1),
      find: async (hash) => stored().find((block) => block.hash === hash),
      gaps: async () => [],
    };
    const feed = { claim: next, unreadSince: 1, status: () => ({ state: "ok", height: 11 }) };
    const { scannedHeight, unscannedSince } = await statusOf({
      ...{ tree, pool: { feeds: [feed] } },
      ...{ network: { name: "regtest" }, clock: { now: () => MINUTE } },
    });
    expect([scannedHeight, unscannedSince]).not.toEqual([10, null]);
  },
);

test.each([
  [
    "throttles us for minutes",
    answering(/^\/tx\//, 429, "", { "retry-after": "600" }),
    "no look has got through",
  ],
  ["fails every look-back", answering(/^\/tx\//, 500), "cannot look back on regtest"],
])("a source that %s degrades it", async (_, fault, problem) => {
  const { chain, phone, esplora, becomes, clock, until, health } = await observed();
  esplora.intercept = fault;
  await phone.watch(chain.newVault());
  await until(async () => (await health()).problems[0]?.includes(problem));
  expect((await health()).status).toBe("degraded");
  esplora.intercept = undefined;
  clock.advance(10 * MINUTE);
  await becomes("ok");
});

test("bad push credentials degrade it until some other push gets through", async () => {
  const { chain, phone, newPhone, expo, becomes } = await observed();
  const vault = await phone.watch(chain.newVault());
  expo.ticketErrors.set(phone.pushToken, "InvalidCredentials");
  chain.broadcast(vault.trigger);
  await becomes("degraded");
  await newPhone("other").watch(vault);
  await becomes("ok");
});

test("an open gap degrades it", async () => {
  const { chain, esplora, becomes } = await observed();
  esplora.intercept = answering(/raw$/, 404);
  chain.mineEmpty(1);
  expect((await becomes("degraded")).networks[0].gaps).toEqual([{ from: 11, to: 11 }]);
  esplora.intercept = undefined;
  await becomes("ok");
});

test("a stuck alert degrades it, but one device's own trouble does not", async () => {
  const { chain, phone, expo, becomes, health, pass } = await observed();
  const vault = await phone.watch(chain.newVault());
  expo.intercept = answering(/./, 503);
  chain.broadcast(vault.trigger);
  expect(await becomes("degraded")).toMatchObject({
    indexer: { status: "ok" },
    problems: [expect.stringContaining("An alert has waited")],
  });
  expo.ticketErrors.set(phone.pushToken, "MessageRateExceeded");
  expo.intercept = undefined;
  await becomes("ok");
  await pass(MINUTE);
  expect([(await health()).status, phone.pushes]).toEqual(["ok", []]);
});

test("ten minutes of blindness is one event, across restarts, and recovery is another", async () => {
  const { esplora, clock, health, becomes, until, stop, start } = await observed();
  const events = async () => (await health()).events.map(({ type }) => type);
  const linger = async () => {
    const end = clock.now() + 10 * SECOND;
    await until(
      async () => (await health()).networks[0].sources[0]?.errors > 3 && clock.now() > end,
    );
  };
  await esplora.stop();
  await linger();
  await esplora.start();
  await becomes("ok");
  await esplora.stop();
  await becomes("degraded");
  await linger();
  clock.advance(5 * MINUTE);
  await linger();
  expect(await events()).toEqual([]);

  for (const _ of ["before the event", "after it"]) {
    await stop();
    await start();
    clock.advance(5 * MINUTE);
    await linger();
    await until(async () => (await events()).length > 0);
  }
  await esplora.start();
  await until(async () => (await events()).length > 1);
  expect(await events()).toEqual(["tower.recovered", "tower.degraded"]);
});

test("the heartbeat goes each minute, and only while all is well", async () => {
  const monitor = await started(new Monitor());
  const { esplora, clock, until, becomes } = await observed({
    heartbeatUrl: new URL(`${monitor.url}/ping/abc?x=1`),
  });
  const wait = (time) => {
    const end = clock.now() + time;
    return until(() => clock.now() >= end, SECOND);
  };
  await until(() => monitor.requests.length > 0);
  await wait(3.5 * MINUTE);
  expect(monitor.requests.length).toBeOneOf([4, 5]);
  await esplora.stop();
  await becomes("degraded");
  await wait(5 * SECOND);
  monitor.requests.length = 0;
  await wait(3 * MINUTE);
  expect(monitor.requests).toEqual([]);
  await esplora.start();
  expect(await until(() => monitor.requests[0])).toBe("/ping/abc?x=1");
});

test("metrics show lag, alert delay, the outbox and source errors", async () => {
  const { chain, phone, expo, esplora, url, until, settle } = await observed();
  const metric = async (name) => {
    const text = await (await fetch(`${url}/metrics`)).text();
    return Number(new RegExp(`^belfry_${name}\\S* (.*)$`, "m").exec(text)[1]);
  };
  const vault = await phone.watch(chain.newVault());
  expo.intercept = answering(/./, 503);
  chain.broadcast(vault.trigger);
  await until(async () => (await metric("outbox_age_seconds")) > 3);
  expect([await metric("outbox_depth"), await metric("alert_delay_seconds_count")]).toEqual([1, 0]);
  expo.intercept = undefined;
  await until(async () => (await metric("alert_delay_seconds_count")) === 1);
  await settle();
  expect(await metric("alert_delay_seconds_sum")).toBeGreaterThan(3);
  for (const name of ["outbox_depth", "lag_blocks", "source_errors_total"])
    expect(await metric(name)).toBe(0);

  esplora.intercept = answering(/raw$|header$/, 500);
  chain.mineEmpty(2);
  await until(async () => (await metric("source_errors_total")) > 1);
  expect([await metric("lag_blocks"), await metric("healthy")]).toEqual([2, 0]);
});

test("metrics are not for those behind a proxy, and with a token only for its bearer", async () => {
  const world = await observed();
  const status = async (headers) => (await fetch(`${world.url}/metrics`, { headers })).status;
  expect([await status({}), await status({ "x-forwarded-for": "127.0.0.1" })]).toEqual([200, 403]);
  await world.stop();
  await world.start({ metricsToken: "sesame" });
  expect([await status({}), await status({ authorization: "Bearer barley" })]).toEqual([401, 401]);
  expect(await status({ authorization: "Bearer sesame", "x-forwarded-for": "10.0.0.1" })).toBe(200);
});
