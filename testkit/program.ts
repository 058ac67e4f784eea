import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { eventually } from "./clock.ts";
import { ROOT } from "./needs.ts";
import { setStage, TestPhone } from "./stage.ts";

export const PROGRAM = [process.execPath, join(ROOT, "dist/cli/main.js")];

/** Belfry's defaults name public servers, so every run starts from these. */
const LOOPBACK_ONLY = {
  BELFRY_DISABLE_BITCOIN: "1",
  BELFRY_DISABLE_TESTNET: "1",
  BELFRY_DISABLE_TAPE: "1",
  BELFRY_HOST: "127.0.0.1",
};

/** Runs the built program. `ended` gives its exit code. */
export function launch(args, { env = {}, command = PROGRAM, cwd = undefined } = {}) {
  const child = spawn(command[0], [...command.slice(1), ...args], {
    env: { PATH: process.env.PATH, ...LOOPBACK_ONLY, ...env },
    cwd,
  });
  const run = { child, stdout: "", stderr: "", ended: once(child, "close").then(([code]) => code) };
  for (const stream of ["stdout", "stderr"]) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      run[stream] += text;
    });
  }
  const kill = (signal = "SIGKILL") => {
    child.kill(signal);
    return run.ended;
  };
  onTestFinished(() => kill());
  const printed = (pattern) =>
    eventually(() => {
      const match = pattern.exec(run.stdout);
      if (!match && child.exitCode !== null) throw new Error(`It exited: ${run.stderr}`);
      return match;
    });
  return Object.assign(run, { kill, printed });
}

export async function runToEnd(args, options = {}) {
  const run = launch(args, options);
  const code = await run.ended;
  return { code, stdout: run.stdout, stderr: run.stderr };
}

/** A stage, and a way to serve on it any number of times. */
export async function programStage() {
  const stage = await setStage();
  const phone = new TestPhone("", "owner", stage.expo, eventually);
  const base = ["--db-folder", stage.folder, "--expo-url", stage.expo.url];
  const flags = [...base, "--enable-regtest", stage.esplora.url];
  async function serve(args = flags, options = {}) {
    const run = launch(args, options);
    const [, port] = await run.printed(/listening on port (\d+)/);
    const url = `http://127.0.0.1:${port}`;
    phone.base = `${url}/regtest`;
    return Object.assign(run, { port, url });
  }
  return { ...stage, phone, base, flags, serve };
}
