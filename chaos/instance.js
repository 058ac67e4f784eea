// One Belfry process that comes back whenever it ends, as it would under systemd.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";

const PROGRAM = fileURLToPath(new URL("../dist/cli/main.js", import.meta.url));

export const SECRET_KEY = "c4".repeat(32);

export class Instance {
  /** What it printed whenever it died of anything but our signals or a refusal to start. */
  crashes = [];
  serving = false;
  /** How long each start took, up to serving, in milliseconds. */
  startTimes = [];
  #wanted = true;

  constructor(port, flags) {
    this.url = `http://127.0.0.1:${port}`;
    this.done = this.#supervise([PROGRAM, "--port", port, ...flags]);
  }

  async #supervise(args) {
    while (this.#wanted) {
      this.child = spawn(process.execPath, args, { env: { BELFRY_SECRET_KEY: SECRET_KEY } });
      const spawnedAt = performance.now();
      let stderr = "";
      this.child.stderr.on("data", (text) => {
        stderr += text;
      });
      this.child.stdout.on("data", (text) => {
        if (this.serving || !text.includes("listening on port")) return;
        this.serving = true;
        this.startTimes.push(performance.now() - spawnedAt);
      });
      this.ended = once(this.child, "close");
      const [, signal] = await this.ended;
      this.serving = false;
      if (signal !== "SIGKILL" && !/^belfry: [^\n]*\n$/.test(stderr)) this.crashes.push(stderr);
    }
  }

  /** Returns whether it was alive to be killed. */
  async kill() {
    const { child, ended } = this;
    child.kill("SIGKILL");
    return (await ended)[1] === "SIGKILL";
  }

  async stop() {
    this.#wanted = false;
    await this.kill();
    await this.done;
  }
}
