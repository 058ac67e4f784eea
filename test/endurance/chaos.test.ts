import { join } from "node:path";
import { expect } from "vitest";
import { ROOT, testWith } from "../../testkit/needs.ts";
import { POSTGRES_PROGRAMS } from "../../testkit/postgres.js";
import { runToEnd } from "../../testkit/program.ts";
import { onPath } from "../../testkit/regtest.js";

const TOOLS = onPath("prlimit") && onPath("ps");

for (const [run, test] of [
  ["sqlite", testWith("prlimit and ps", TOOLS)],
  ["throttled", testWith("prlimit and ps", TOOLS)],
  ["electrum", testWith("prlimit and ps", TOOLS)],
  ["peers", testWith("prlimit and ps", TOOLS)],
  ["postgres", testWith("prlimit, ps and PostgreSQL", TOOLS && POSTGRES_PROGRAMS)],
]) {
  test(`a short chaos run (${run}) loses and misses nothing`, {
    timeout: 600_000,
  }, async () => {
    const command = [process.execPath, join(ROOT, "chaos/run.js")];
    const result = await runToEnd(["--kills", "10", "--only", run], { command });
    expect(result, result.stderr).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(
        /full disks 1.*registrations lost: 0\s+alerts missed: 0\s+rescues lost: 0 of [1-9]/s,
      ),
    });
  });
}
