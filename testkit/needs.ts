import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { test } from "vitest";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));
export const DATA = fileURLToPath(new URL("../../shared/data", import.meta.url));

/** Skips a test with a line that says why. Under CI nothing may be missing, so there it fails. */
export function missing(what, context) {
  if (process.env.CI === "true") throw new Error(`Missing: ${what}`);
  console.warn(`Skipped "${context.task.name}". Missing: ${what}`);
  context.skip();
}

/** `test`, for tests that need something which may not be `present`. */
export function testWith(what, present) {
  return present ? test : (name) => test(name, (context) => missing(what, context));
}

export const testWithData = testWith("the folder ../shared/data", existsSync(DATA));
