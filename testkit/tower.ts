import { onTestFinished } from "vitest";
import { startTower as start } from "../src/app.ts";
import { parseSourceSpec } from "../src/core/chain/sources/spec.ts";
import { createLog } from "../src/core/log.ts";
import { readSetting } from "../src/core/store/store.ts";
import { TestClock } from "./clock.ts";
import { databaseOfThisRun } from "./database.ts";
import { setStage, TestPhone } from "./stage.ts";

/**
 * The real tower in this process, on a test clock. `sources` and `before` get the stage. `polled` is
 * the server to wait on, if not the stage's, or false for sources that are not polled. `isDefault` passes the sources off as defaults, and
 * `alter` may change each source that is opened.
 */
export async function startTower(options = {}) {
  const {
    clock = new TestClock(),
    chain,
    sources,
    before,
    settled = true,
    isDefault,
    polled,
    alter = (source) => source,
    ...config
  } = options;
  const stage = await setStage({ clock, chain });
  config.database ??= await databaseOfThisRun();
  const logs = [];
  const log = createLog("debug", { write: (line) => logs.push(JSON.parse(line).msg) });
  const specs = (await sources?.(stage)) ?? [`regtest=esplora:${stage.esplora.url}`];
  const phones = [];
  let running;

  const world = {
    ...stage,
    clock,
    logs,
    url: "",
    until: (check, step) => clock.until(check, step),
    status: async () => (await running.health()).networks[0],
    get tower() {
      return running;
    },

    async start(changes = {}) {
      const settings = {
        port: 0,
        host: "127.0.0.1",
        folder: stage.folder,
        withCommitments: false,
        expoUrl: new URL(stage.expo.url),
        trustProxy: 0,
        rateLimit: 0,
        // Its questions to the sources would upset the tests that count requests.
        checkPeriod: "never",
        backupRestFactor: 0,
        ...config,
        ...changes,
        sources: (changes.sources ?? specs).map(parseSourceSpec).map((spec) => ({
          ...spec,
          open: spec.open && ((...parts) => alter(spec.open(...parts))),
          isDefault,
        })),
      };
      running = await start(settings, clock, log);
      const url = `http://127.0.0.1:${running.port}`;
      for (const phone of phones) phone.base = phone.base.replace(world.url, url);
      world.url = url;
    },

    async stop() {
      const tower = running;
      running = undefined;
      await tower?.stop();
    },

    newPhone(name, prefix = "/regtest") {
      phones.push(new TestPhone(world.url + prefix, name, stage.expo, world.until));
      return phones.at(-1);
    },

    /** Waits until a server has been polled `count` more times, for tip and for mempool. */
    async polls(count = 3, esplora = polled ?? stage.esplora) {
      if (!esplora) {
        const end = clock.now() + count * 2000;
        return clock.until(() => clock.now() >= end);
      }
      const from = esplora.requests.length;
      const seen = (path) =>
        esplora.requests.slice(from).filter((one) => one.includes(path)).length;
      await clock.until(() => seen("/tip/hash") >= count && seen("/mempool/txids") >= count);
    },

    /** Waits until the tower has done all that it is going to, so that silence means something. */
    async settle() {
      await clock.until(async () => (await world.status()).scannedHeight === stage.chain.height);
      await world.polls();
      await followerHasWritten(running, clock);
      await clock.until(async () => {
        const { db } = running.store;
        const lookBack = await db.selectFrom("lookbacks").select("id").executeTakeFirst();
        const due = db
          .selectFrom("alert_states")
          .select("id")
          .where("remind_at", "<=", clock.now());
        const reminder = await due.executeTakeFirst();
        const push = await db
          .selectFrom("outbox")
          .select("id")
          .where("state", "in", ["waiting", "sent"])
          .where((eb) => eb.or([eb("due_at", "<=", clock.now()), eb("lease", "is not", null)]))
          .executeTakeFirst();
        return !lookBack && !reminder && !push;
      });
    },

    /** Waits until no background work is under way. The clock creeps, for steps that wait on it. */
    idle: () => clock.during(running.idle(), 5),

    /** Lets a long time pass. */
    async pass(time) {
      await world.settle();
      clock.advance(time);
      await world.settle();
    },

    /** Damages the database by hiding a table. Returns the function that puts it back. */
    async hideTable(table) {
      const rename = (from, to) =>
        running.store.write(({ db }) => db.schema.alterTable(from).renameTo(to).execute());
      await rename(table, "hidden");
      return () => rename("hidden", table);
    },

    logged: (pattern) => clock.until(() => logs.find((line) => pattern.test(line))),
  };

  onTestFinished(clock.waitFor(async () => running?.idle()));
  onTestFinished(world.stop);
  await before?.(stage, clock);
  await world.start();
  if (settled) await world.settle();
  return Object.assign(world, { phone: world.newPhone("owner") });
}

/** A tower with one vault whose look-back is over, so that only following can find its spend. */
export async function watching(options = {}) {
  const world = await startTower(options);
  const vault = await world.phone.watch(world.chain.newVault());
  await world.settle();
  return Object.assign(world, { vault });
}

/** A follower's writes go in order, so a later one shows that those before it are done. */
async function followerHasWritten({ store, networks }, clock) {
  if (store.engine === "sqlite") return store.write(async () => {});
  const mark = clock.now();
  await clock.until(async () => {
    const report = await readSetting(store.db, `status:${networks[0]}`);
    return report && JSON.parse(report).at > mark;
  });
}
