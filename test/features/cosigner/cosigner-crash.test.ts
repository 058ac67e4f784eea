import { expect, test } from "vitest";
import { PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { Client } from "../../../testkit/api.ts";
import { databaseOfThisRun } from "../../../testkit/database.ts";
import { guardBitcoin, scriptOf, to } from "../../../testkit/guarded.ts";
import { started } from "../../../testkit/stage.ts";
import { cosigningProgram } from "../../../testkit/wallet-commands.ts";

test("retries across a SIGKILL, and across instances on PostgreSQL, pay once and keep under a limit", async () => {
  const database = await databaseOfThisRun();
  const chain = new PracticeChain();
  const esplora = await started(new PracticeEsplora(chain));
  const env = { BELFRY_SECRET_KEY: "5e".repeat(32) };
  const world = await cosigningProgram(
    `regtest=esplora:${esplora.url}`,
    database ? ["--database", database] : [],
    env,
  );
  const { owner, sam } = world;
  const second = database ? await world.another() : world;
  const wallet = await guardBitcoin(world);
  chain.mine([chain.pay(scriptOf(await wallet.address()), ...Array(10).fill(100_000n))]);
  await world.until(async () => (await wallet.balance()).available === "1000000");
  await owner.post("rules", { type: "velocity", limit: "255000", windowMs: HOUR, action: "deny" });

  // Eight invoices, each sent to both instances at once. Five fit under the limit.
  const payAll = () =>
    Array.from({ length: 16 }, (_, n) => {
      const client = new Client(n % 2 ? second : world, {
        ...sam.headers,
        "x-idempotency-key": `invoice ${n >> 1}`,
      });
      return wallet
        .build(to(50_000), client)
        .then((one) => one.psbt && wallet.submit(one, new Client(client.tower, sam.headers)));
    });
  const attempts = payAll();
  const settled = Promise.allSettled(attempts);
  await Promise.any(attempts);
  await world.run.kill();
  await settled;
  await world.serve();
  await Promise.all(payAll());

  const spends = await world.until(async () => {
    const { spends } = await owner.get("spends");
    return spends.every(({ state }) => ["broadcast", "denied"].includes(state)) && spends;
  });
  expect(spends).toHaveLength(8);
  const sent = spends.filter(({ state }) => state === "broadcast").map(({ txHash }) => txHash);
  expect(sent).toHaveLength(5);
  expect([...chain.mempool.keys()].sort()).toEqual(sent.sort());
});
