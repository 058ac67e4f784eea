import { hash } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import {
  digestOf,
  keyFor,
  openBody,
  openOrders,
  sealCopy,
  sealOrders,
  slotsOf,
} from "../../src/lib/sealed-copy.ts";
import { ROOT } from "../../testkit/needs.ts";

const vector = JSON.parse(
  /```json\n(.*?)```/s.exec(readFileSync(`${ROOT}/docs/partners.md`, "utf8"))[1],
);
const keys = { id: Buffer.from(vector.id, "hex"), key: Buffer.from(vector.key, "hex") };
const txids = (count) => Array.from({ length: count }, (_, n) => hash("sha256", `txid ${n}`));

test("a copy is sealed as the vector in the docs has it", () => {
  const sealed = sealCopy(keys, vector.triggers, vector.file);
  const orders = sealOrders(keys, Buffer.from(vector.salt, "hex"), vector.orders);
  expect({
    hints: hash("sha256", sealed.hints),
    body: hash("sha256", sealed.body),
    orders: hash("sha256", orders),
    hintsAndBody: digestOf(sealed),
  }).toEqual(vector.sha256);
  expect(slotsOf(sealed.hints).map((slot) => slot.toString("hex"))).toEqual(
    expect.arrayContaining([vector.firstTriggersSlot, vector.firstDecoy]),
  );
  expect([openBody(keys, sealed.body), openOrders(keys, orders)]).toEqual([
    vector.file,
    vector.orders,
  ]);
});

test("only a whole txid opens it", () => {
  const { hints, body } = sealCopy(keys, vector.triggers, vector.file);
  for (const trigger of vector.triggers) {
    expect(keyFor(keys.id, hints, trigger)).toEqual(keys.key);
    expect(
      keyFor(keys.id, hints, `${trigger.slice(0, 63)}${trigger.endsWith("0") ? 1 : 0}`),
    ).toBeUndefined();
  }
  body[100] ^= 1;
  expect(openBody(keys, body)).toBeUndefined();
});

test("its size tells little of its vault", () => {
  const sizeOf = (count, length) =>
    Object.values(sealCopy(keys, txids(count), "x".repeat(length))).map((part) => part.length);
  expect(sizeOf(1, 900)).toEqual(sizeOf(60, 60_000));
  expect(sizeOf(65, 1_100_000)).toEqual(sizeOf(128, 2_000_000));
});
