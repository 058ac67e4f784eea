// The rows that depend on the database, again on PostgreSQL.

import { PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { createDatabase, Postgres } from "../testkit/postgres.js";
import { thousandAtOnce } from "./alerts.js";
import { cleanUp, started, startTower } from "./rig.js";
import { registering } from "./throughput.js";

const env = { BELFRY_SECRET_KEY: "be".repeat(32) };

export async function postgres(report) {
  const server = await new Postgres({ durable: true }).start();
  const instances = (count) => async (options) => {
    const flags = ["--database", await createDatabase(server.url)];
    const towers = [];
    while (towers.length < count) towers.push(await startTower({ ...options, flags, env }));
    return towers;
  };
  // The targets for time and rate are SQLite's.
  const forComparison = (work, value, unit, target) =>
    report(work, value, unit, unit ? {} : target);
  try {
    for (const count of [1, 2]) {
      for (const benchmark of [registering, thousandAtOnce]) {
        await benchmark(
          forComparison,
          `; PostgreSQL, ${count} instance(s)`,
          instances(count),
        ).finally(cleanUp);
      }
    }
    for (const signal of ["SIGKILL", "SIGSTOP"])
      await takeover(report, signal, instances(2)).finally(cleanUp);
  } finally {
    await server.destroy();
  }
}

async function takeover(report, signal, start) {
  const esplora = await started(new PracticeEsplora(new PracticeChain()));
  const [leader, heir] = await start({ source: `regtest=esplora:${esplora.url}` });
  await leader.watching;
  const lostAt = performance.now();
  leader.child.kill(signal);
  await heir.watching;
  const [fate, max] = signal === "SIGKILL" ? ["dies", 10] : ["hangs", 60];
  report(`Takeover from a leader that ${fate}`, (performance.now() - lostAt) / 1000, "s", { max });
  leader.child.kill("SIGKILL");
}
