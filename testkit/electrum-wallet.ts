// The Electrum wallet itself, offline and on regtest.
import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { onTestFinished } from "vitest";
import { testWith } from "./needs.ts";
import { NODE_PROGRAM, onPath } from "./regtest.js";

export const testWithElectrum = testWith("electrum and a node", onPath("electrum") && NODE_PROGRAM);

export function electrumWallet() {
  const folder = mkdtempSync(join(tmpdir(), "belfry-electrum-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const path = join(folder, "wallet");
  async function runWithoutWallet(...words) {
    const flags = ["--regtest", "--offline", "-D", folder];
    return (await promisify(execFile)("electrum", [...words, ...flags])).stdout.trim();
  }
  return {
    path,
    file: () => readFileSync(path, "utf8"),
    run: (...words) => runWithoutWallet(...words, "-w", path),
    runWithoutWallet,
  };
}
