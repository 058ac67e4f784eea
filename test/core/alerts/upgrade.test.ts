import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { answerToken } from "../../../src/core/alerts/answer-links.ts";
import { restore } from "../../../src/core/store/restore.ts";
import { Secret } from "../../../src/core/store/secret.ts";
import { PracticeChain } from "../../../src/demo/index.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { withKey } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { databaseOfThisRun } from "../../../testkit/database.ts";
import { ROOT } from "../../../testkit/needs.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";
import { FIXTURE_KEY, fixtureStory } from "../../fixtures/story.js";

const FIXTURE = join(ROOT, "test/fixtures/schema-7");

/** The fixture's backup with more rows. Each is its table's first row, with these changes. */
function backupWith(additions) {
  const text = gunzipSync(readFileSync(join(FIXTURE, "backup.gz"))).toString();
  const lines = text
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  for (const [name, added] of Object.entries(additions)) {
    const { columns, rows } = lines.find(({ table }) => table === name);
    for (const changes of added) {
      rows.push(columns.map((column, n) => (column in changes ? changes[column] : rows[0][n])));
    }
    lines.at(-1).counts[name] += added.length;
  }
  return gzipSync(lines.map((line) => `${JSON.stringify(line)}\n`).join(""));
}

test("the open alerts of schema 7 go on reminding, and the links that it sent answer them", async () => {
  const { notifications, owner } = JSON.parse(readFileSync(join(FIXTURE, "expected.json"), "utf8"));
  const start = notifications[0].firstDetectedAt * 1000 + HOUR;
  const cold = { wallet_id: 1, type: "cold_spend", severity: "critical" };
  const sent = { state: "delivered", simulation: 0 };
  const backup = backupWith({
    alerts: [
      { id: 10, watch_id: 4, superseded_at: start },
      { id: 11, watch_id: 4, reminders: 2 },
    ],
    wallet_alerts: [
      { ...cold, id: 10, remind_at: start + HOUR },
      { ...cold, id: 11, hash: "00".repeat(32), acknowledged_at: start },
    ],
    messages: [
      { ...sent, id: 10, uid: "msg_phone", type: "vault.triggered", alert_id: 1 },
      { ...sent, id: 11, uid: "msg_superseded", type: "vault.triggered", alert_id: 10 },
      { ...sent, id: 12, uid: "msg_own", type: "vault.triggered", alert_id: 11 },
      { ...sent, id: 13, uid: "msg_cold", type: "wallet.alert", wallet_alert_id: 10 },
      { ...sent, id: 14, uid: "msg_answered", type: "wallet.alert", wallet_alert_id: 11 },
    ],
  });
  const chain = new PracticeChain();
  fixtureStory(chain);
  const [database, secretKey] = [await databaseOfThisRun(), Buffer.from(FIXTURE_KEY, "hex")];
  const world = await startTower({
    ...{ chain, database, secretKey, clock: new TestClock(start) },
    before({ folder }) {
      writeFileSync(join(folder, "old.gz"), backup);
      return restore({ folder, database }, join(folder, "old.gz"));
    },
  });
  const [client, hook] = [withKey(world, owner.apiKey), await started(new Hook())];
  await client.post("webhooks", { url: hook.target, events: ["vault.triggered"] });
  await world.pass(6 * HOUR);
  const reminded = hook.bodies
    .filter(({ reminder, data }) => reminder && (data.alertId ?? data.walletAlertId))
    .map(
      ({ type, reminder, data }) => `${type} ${data.alertId ?? data.walletAlertId}: ${reminder}`,
    );
  expect(reminded.sort()).toEqual([
    "vault.triggered 11: 3",
    "vault.triggered 1: 1",
    "vault.triggered 2: 1",
    "wallet.alert 10: 1",
  ]);

  const linkOf = (name) =>
    `${world.url}/answer/${answerToken(new Secret(secretKey), `msg_${name}`)}`;
  expect(await (await fetch(linkOf("answered"))).text()).toContain("<h1>Acknowledged");
  const statuses = [];
  for (const name of ["superseded", "phone", "own", "cold"]) {
    statuses.push((await fetch(linkOf(name), { method: "POST" })).status);
  }
  expect(statuses).toEqual([409, 200, 200, 200]);
  expect((await client.get("vault-alerts?status=open")).alerts).toMatchObject([{ id: 2 }]);
  expect((await client.get("alerts/history?state=open")).count).toBe(0);
});
