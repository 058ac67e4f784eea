import { expect, test } from "vitest";
import { DAY, MINUTE } from "../../src/lib/clock.ts";
import { signInAgain } from "../../testkit/api.ts";
import { protectionTower, withBadSignatures } from "../../testkit/protection.ts";
import { dice } from "../../testkit/random.js";
import { answering } from "../../testkit/stage.ts";

const SEEDS = process.env.MODEL_SEEDS?.split(",") ?? ["1", "2", "3"];
const ROUNDS = 24;

// A tower learns of a fault only by meeting it. So each fault here comes with what shows it in
// ordinary running: a message for a channel, and time for the rest.
test.each(SEEDS)(
  "while the verdict is green, a theft is told and rescued (seed %s)",
  async (seed) => {
    const { below, pick } = dice(seed);
    const world = await protectionTower();
    const { chain, esplora, relay, owner, hook, until } = world;
    let rescue;
    const change = (method, route, body) => () =>
      owner.ok(method, `rescues/${rescue.id}${route}`, body);
    const channel = (changes) => () => owner.ok("PATCH", "webhooks/1", changes);
    const hookFault = (fault) => async () => {
      hook.fault = fault;
      await owner.post("webhooks/1/simulate");
    };
    const market = (changes, time) => async () => {
      Object.assign(relay, changes);
      world.clock.advance(time);
      await signInAgain(owner);
    };

    /** Each is a fault, and its mending. */
    const faults = [
      [hookFault("refuse"), hookFault(undefined)],
      [channel({ status: "inactive" }), channel({ status: "active" })],
      [channel({ events: ["block.*"] }), channel({ events: ["vault.triggered"] })],
      [change("POST", "/stand-down", { hours: 168 }), change("DELETE", "/stand-down")],
      [change("PATCH", "", { policy: "manual" }), change("PATCH", "", { policy: "immediate" })],
      [
        market({ estimate: 5000, leastRate: 5000 }, 11 * MINUTE),
        market({ estimate: 5, leastRate: 1 }, 11 * MINUTE),
      ],
      [market({ takesPackages: false }, DAY), market({ takesPackages: true }, DAY)],
      [
        async () => {
          esplora.intercept = answering(/./, 500);
          const end = world.clock.now() + MINUTE;
          await until(() => world.clock.now() >= end, 2000);
        },
        async () => {
          esplora.intercept = undefined;
          await world.settle();
        },
      ],
    ];
    const asides = [
      () => chain.mineEmpty(1),
      () => world.drill(),
      () => world.stop().then(() => world.start()),
    ];
    /** A backup takes real time, which this clock outruns. No fault here spoils one. */
    async function isBackedUp() {
      await world.idle();
      const { checks } = await owner.get("protection");
      return checks.every(({ question, state }) => question !== "kept" || state === "ok");
    }
    const verdicts = [];

    for (let round = 0; round < ROUNDS; round++) {
      const shape = below(2) ? { anchored: true, rates: [0] } : {};
      if (shape.anchored && below(4)) await world.fund(1_100_000n);
      const alter = below(8) ? undefined : withBadSignatures;
      rescue = await world.rescuable({ shape, alter, terms: { policy: "immediate" } });
      await world.protection();
      const standing = new Set();
      for (let steps = below(6); steps > 0; steps--) {
        const fault = standing.size > 0 && below(2) ? pick([...standing]) : pick(faults);
        const [spoil, mend] = fault;
        if (standing.delete(fault)) await mend();
        else await spoil().then(() => standing.add(fault));
        if (!below(3)) await pick(asides)();
      }
      if (!esplora.intercept) {
        await world.settle();
        await until(isBackedUp, 2000);
      }
      const { state } = (await world.protection()).verdict;
      verdicts.push(state);
      if (state === "ok") {
        const { txid } = rescue.trigger;
        chain.mine([rescue.trigger]);
        await until(() =>
          hook.bodies.some(({ type, data }) => type === "vault.triggered" && data.txid === txid),
        );
        await until(() => rescue.ladders[txid].some((one) => chain.mempool.has(one.txid)));
        chain.mine();
        await rescue.reaches("rescued");
      }

      for (const [, mend] of standing) await mend();
      await world.settle();
      await world.acknowledgeAll();
      await owner.ok("DELETE", `rescues/${rescue.id}`);
      for (const { id } of (await owner.get("vaults")).vaults)
        await owner.ok("DELETE", `vaults/${id}`);
    }
    expect(verdicts.filter((state) => state === "ok").length).toBeGreaterThan(3);
    expect(verdicts.filter((state) => state !== "ok").length).toBeGreaterThan(3);
  },
);
