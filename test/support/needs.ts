import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { test } from "vitest";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const DATA = fileURLToPath(new URL("../../../shared/data", import.meta.url));

/** `test`, if `present`. Otherwise its tests are skipped with a reason, or fail under CI. */
export function testWith(what, present) {
  if (present) return test;
  return (name, ..._) =>
    test(name, (context) => {
      if (process.env.CI === "true") throw new Error(`Missing: ${what}`);
      console.warn(`Skipped "${name}". Missing: ${what}`);
      context.skip();
    });
}

export const testWithData = testWith("the folder ../shared/data", existsSync(DATA));
