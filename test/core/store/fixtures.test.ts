import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { verifyAudit } from "../../../src/core/accounts/index.ts";
import { SCHEMA_VERSION } from "../../../src/core/store/migrate.ts";
import { restore } from "../../../src/core/store/restore.ts";
import { SEALED_COLUMNS } from "../../../src/core/store/sealed.ts";
import { Secret } from "../../../src/core/store/secret.ts";
import { newRescuable, PracticeChain } from "../../../src/demo/index.ts";
import { outpoint, parseWhole } from "../../../src/lib/bitcoin/transaction.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { readStore } from "../../../src/lib/planner/index.ts";
import { Client, withKey } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { newDatabase, testWithPostgres } from "../../../testkit/database.ts";
import { ROOT } from "../../../testkit/needs.ts";
import { scriptOf } from "../../../testkit/signer.js";
import { startTower } from "../../../testkit/tower.ts";
import { COLD, HOT } from "../../../testkit/wallets.js";
import {
  FIXTURE_KEY,
  fixtureStory,
  GIFT_SEED,
  RESCUE_SEED,
  RESCUE_SHAPE,
  SHARDED_STORE,
} from "../../fixtures/story.js";

const WAYS = [
  [
    "as a SQLite file",
    test,
    (fixture, { folder }) =>
      writeFileSync(
        join(folder, "belfry.sqlite"),
        gunzipSync(readFileSync(join(fixture, "belfry.sqlite.gz"))),
      ),
  ],
  [
    "as a backup, on SQLite",
    test,
    (fixture, location) => restore(location, join(fixture, "backup.gz")),
  ],
  [
    "as a backup, on PostgreSQL",
    testWithPostgres,
    (fixture, location) => restore(location, join(fixture, "backup.gz")),
  ],
];

/** A message that was still owed has been tried again since `start`, and is owed still. */
function resumed(read, start) {
  if (!read.deliveries) return read;
  const later = expect.toSatisfy((time) => time >= start);
  const deliveries = read.deliveries.map((one) =>
    one.nextAttemptAt ? { ...one, deliveredAt: later, nextAttemptAt: later } : one,
  );
  return { ...read, deliveries };
}

/** Up to schema 8, the fixtures' rescues had filler for signatures. Belfry now finds that out. */
function verified(read, version) {
  if (!read.rescues || version > 8) return read;
  const fault = expect.stringContaining("It would not work");
  return {
    ...read,
    rescues: read.rescues.map((one) => ({ ...one, warnings: [...one.warnings, fault] })),
  };
}

/** A recovery sheet's advice is today's. Its keys, descriptors and checksum must not change. */
function withoutAdvice({ instructions: _, ...read }) {
  return read;
}

for (let version = 1; version <= SCHEMA_VERSION; version++) {
  for (const [way, check, install] of WAYS) {
    check(`schema ${version} opens whole ${way}`, async () => {
      const fixture = join(ROOT, `test/fixtures/schema-${version}`);
      const { counts, notifications, owner } = JSON.parse(
        readFileSync(join(fixture, "expected.json"), "utf8"),
      );
      const chain = new PracticeChain();
      const { open, answered, waiting } = fixtureStory(chain);
      // The fixture's wallet was paid this, and its alert would be withdrawn if it left the mempool.
      const [pending] = owner?.reads["alerts/history"]?.alerts ?? [];
      if (pending) {
        chain.broadcast(chain.pay(HOT.script, 5000n));
        expect([...chain.mempool.keys()]).toContain(pending.txHash);
      }
      const [issued] = owner?.reads["guarded-wallets/1/addresses"]?.addresses ?? [];
      const payment =
        issued && new PracticeChain({ seed: GIFT_SEED }).pay(scriptOf(issued.address), 100_000n);
      if (payment) chain.broadcast(payment);
      const database = way.includes("PostgreSQL") ? await newDatabase() : undefined;
      const start = notifications[0].firstDetectedAt * 1000 + HOUR;
      const world = await startTower({
        chain,
        database,
        cosigner: payment && { mainnet: false },
        bitgo: { coins: { tbtc: "regtest" } },
        clock: new TestClock(start),
        secretKey: Buffer.from(FIXTURE_KEY, "hex"),
        before: ({ folder }) => install(fixture, { folder, database }),
      });

      const { phone, tower, pass } = world;
      const secret = new Secret(Buffer.from(FIXTURE_KEY, "hex"));
      await world.idle();
      if (owner) {
        for (const [path, read] of Object.entries(owner.reads)) {
          expect(await withKey(world, owner.apiKey).get(path), path).toMatchObject(
            withoutAdvice(verified(resumed(read, start), version)),
          );
        }
        await new Client(world).post("auth/login", owner.login);
        expect(await verifyAudit(tower.store.db, secret)).toMatchObject({ intact: true });
      }
      for (const column of Object.keys(SEALED_COLUMNS)) {
        const [table, name] = column.split(".");
        const query = tower.store.db.selectFrom(table).selectAll().where(name, "is not", null);
        for (const row of await query.execute()) {
          expect(secret.unsealUnbound(row[name]), column).toBeUndefined();
          expect(secret.unseal(column, row)).not.toBe("");
        }
      }
      for (const table of [
        "devices",
        "watches",
        "registrations",
        "key_index",
        "alerts",
        "blocks",
      ]) {
        expect(await tower.store.db.selectFrom(table).selectAll().execute()).toHaveLength(
          counts[table],
        );
      }
      expect(await phone.notifications()).toEqual(notifications);
      expect((await phone.register([answered])).status).toBe(409);
      await pass(6 * HOUR);
      expect((await phone.nextPush()).data).toMatchObject({
        txid: open.trigger.txid,
        attemptCount: 2,
      });
      if (payment) await world.until(() => chain.spenderOf(outpoint(payment.txid, 0)));
      chain.broadcast(waiting.triggers[2]);
      expect((await phone.nextPush()).data.txid).toBe(waiting.triggers[2].txid);
      const unlisted = chain.spend(outpoint(waiting.commitment.txid, 0));
      chain.mine([unlisted]);
      await pass(0);
      expect((await phone.notifications()).map(({ txid }) => txid)).toEqual([
        open.trigger.txid,
        unlisted.txid,
      ]);
      if (!owner?.reads.rescues) return;
      const { trigger, ladders } = newRescuable(
        new PracticeChain({ seed: RESCUE_SEED }),
        RESCUE_SHAPE,
      );
      chain.mine([trigger]);
      await world.until(() => chain.mempool.has(ladders[trigger.txid][0].txid));
      if (!owner.reads.trees) return;
      const { tree } = await readStore(readFileSync(SHARDED_STORE));
      chain.mine([parseWhole(tree.step("vault-1/split").raw)]);
      await world.until(() => chain.mempool.has(tree.step("split-1/sweep").txid));
      if (!owner.reads.wallets) return;
      const gift = chain.pay(COLD.script, 5000n);
      chain.mine([gift, chain.spend(outpoint(gift.txid, 0))]);
      await world.until(
        async () =>
          (await withKey(world, owner.apiKey).get("alerts/history?state=open")).count === 1,
      );
    });
  }
}
