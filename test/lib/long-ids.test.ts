import fc from "fast-check";
import { expect, test } from "vitest";
import { z } from "zod";
import { hexId, numberIn, uuid } from "../../src/lib/long-ids.ts";

test("an id gives its number back, but only to its own kind", () => {
  const property = fc.property(fc.integer({ min: 0, max: 2 ** 48 - 1 }), (id) => {
    expect(hexId("wallet", id)).toMatch(/^[0-9a-f]{32}$/);
    expect(z.uuidv4().safeParse(uuid("wallet", id)).success).toBe(true);
    for (const given of [hexId("wallet", id), uuid("wallet", id).toUpperCase()]) {
      expect(numberIn("wallet", given)).toBe(id);
      expect(numberIn("key", given)).toBeUndefined();
    }
  });
  fc.assert(property, { seed: 1 });
  for (const given of ["", "1", "wallet", "0".repeat(32)])
    expect(numberIn("wallet", given)).toBeUndefined();
});

// The digits were worked out with sha256sum.
test("the ids that clients have stored stay the same", () => {
  expect(hexId("wallet", 26)).toBe("dda3624e5b090adcfd9200000000001a");
});
