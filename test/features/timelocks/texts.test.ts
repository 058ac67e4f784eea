import { expect, test } from "vitest";
import { conditionOf } from "../../../src/features/timelocks/texts.ts";

test("a lock by time is stated exactly", () => {
  // BIP 68's type flag, and 591 units of 512 seconds.
  expect(conditionOf({ older: 2 ** 22 + 591, after: 0 })).toBe(
    "once a coin is 3 days 12 hours 3 minutes 12 seconds old",
  );
});
