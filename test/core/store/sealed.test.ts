import { createCipheriv } from "node:crypto";
import { expect, test } from "vitest";
import { bindOldValues } from "../../../src/core/store/sealed.ts";
import { Secret } from "../../../src/core/store/secret.ts";
import { MINUTE } from "../../../src/lib/clock.ts";
import { startTower, watching } from "../../../testkit/tower.ts";

const secretKey = Buffer.alloc(32, 7);
const secret = new Secret(secretKey);

/** As schema 6 sealed a value. */
function sealedUnbound(text) {
  const nonce = Buffer.alloc(12, text);
  const cipher = createCipheriv("chacha20-poly1305", secret.subkey("seal"), nonce);
  return Buffer.concat([nonce, cipher.update(text), cipher.final(), cipher.getAuthTag()]);
}

test("a sealed value opens only in its own row and column", () => {
  const sealed = secret.seal("endpoints.secret_sealed", { id: 1 }, "hush");
  const row = { id: 1, secret_sealed: sealed, url_sealed: sealed };
  expect(secret.unseal("endpoints.secret_sealed", row)).toBe("hush");
  expect(() => secret.unseal("endpoints.secret_sealed", { ...row, id: 2 })).toThrow(
    "a stored value in endpoints.secret_sealed is damaged",
  );
  expect(() => secret.unseal("endpoints.url_sealed", row)).toThrow("damaged");
});

test("a push token that is moved to another device is not used, and holds up no other", async () => {
  const { chain, phone, vault, expo, tower, newPhone, settle, logged, pass } = await watching();
  const other = newPhone("other");
  await other.register([vault]);
  await settle();
  await tower.store.write(async ({ db }) => {
    const [first, second] = await db.selectFrom("devices").selectAll().orderBy("id").execute();
    const { token_sealed } = second;
    await db.updateTable("devices").set({ token_sealed }).where("id", "=", first.id).execute();
  });
  chain.broadcast(vault.trigger);
  await other.nextPush();
  await logged(/devices.token_sealed is damaged/);
  expect(expo.delivered).toHaveLength(1);

  await phone.register([vault]);
  await pass(15 * MINUTE);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("an upgrade binds every old value, and passes over one that is damaged", async () => {
  const { store } = (await startTower({ secretKey })).tower;
  const tokens = Array.from({ length: 1001 }, (_, n) => `token ${n}`);
  await store.write(async ({ db }) => {
    const rows = tokens.map((token, n) => ({
      token_digest: secret.digest(token),
      token_sealed: n === 0 ? Buffer.alloc(40) : sealedUnbound(token),
      called_at: 0,
      dead: 0,
    }));
    await db.insertInto("devices").values(rows).execute();
    await db.deleteFrom("settings").where("name", "=", "sealing").execute();
  });
  await bindOldValues(store, secret);
  const [, ...rows] = await store.db.selectFrom("devices").selectAll().orderBy("id").execute();
  expect(rows.filter((row) => secret.unsealUnbound(row.token_sealed))).toEqual([]);
  expect(rows.map((row) => secret.unseal("devices.token_sealed", row))).toEqual(tokens.slice(1));
});
