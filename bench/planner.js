// `belfry vault init`, from its start to its exit, as the tree grows.
import { spawnSync } from "node:child_process";
import { statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { createVault, writeGuardFile } from "../dist/lib/planner/index.js";
import { COLD, coinOf, HOT, optionsOf, PAYER } from "../testkit/wallets.js";
import { tempFolder } from "./rig.js";

const PROGRAM = fileURLToPath(new URL("../dist/cli/main.js", import.meta.url));
const PRINT_PEAK = `data:text/javascript,process.on("exit", () => console.log(process.resourceUsage().maxRSS))`;

export function planner(report) {
  for (const shards of [10, 25, 50, 100, 200]) {
    const cwd = tempFolder();
    const flags = {
      ...{ network: "regtest", shards, hot: HOT.descriptor, cold: COLD.descriptor },
      coin: `${"11".repeat(32)}:0:10btc:${PAYER.address}`,
    };
    const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
    const startedAt = performance.now();
    const run = spawnSync(
      process.execPath,
      ["--import", PRINT_PEAK, PROGRAM, "vault", "init", ...args],
      { cwd, encoding: "utf8" },
    );
    const seconds = (performance.now() - startedAt) / 1000;
    if (run.status !== 0) throw new Error(run.stderr);
    const [, count] = /([\d,]+) transactions/.exec(run.stdout);
    const size = (statSync(join(cwd, "vault-store.json")).size / 1e6).toFixed(1);
    const targets = shards === 100 ? [{ max: 60 }, { max: 500 }] : [];
    report(
      `Making a vault of ${shards} shards: ${count} transactions, ${size} MB`,
      seconds,
      "s",
      targets[0],
    );
    report("… peak memory", Number(/(\d+)\n$/.exec(run.stdout)[1]) / 1024, "MB", targets[1]);
  }
}

/** What `belfry vault watch` sends for a vault of so many shards. */
export async function guardFile(shards) {
  const funding = coinOf(undefined, 10n ** 9n);
  const { vault } = await createVault(optionsOf({ shards, funding }));
  return writeGuardFile(vault);
}
