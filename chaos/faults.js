// Each fault begins, lasts a while, and is undone.
import { execFileSync, spawnSync } from "node:child_process";
import { setTimeout } from "node:timers/promises";

const refusing = (status) => (_, response) => response.writeHead(status).end();

async function outage(standIn, { pick }, time) {
  const usual = standIn.intercept;
  standIn.intercept = pick([refusing(500), refusing(429), (request) => request.socket.destroy()]);
  await setTimeout(time);
  standIn.intercept = usual;
}

/** The lines stay open but dead, and are then cut. */
async function silence(servers, time) {
  for (const server of servers) server.mute = true;
  await setTimeout(time);
  for (const server of servers) Object.assign(server, { mute: false }).hangUp();
}

/** Makes every write to a file fail, as on a full disk, without needing a disk to fill. */
function limitFiles(pids, bytes, account = {}) {
  for (const pid of pids) spawnSync("prlimit", ["--pid", pid, `--fsize=${bytes}:`], account);
}

function processesOf({ child }) {
  const children = execFileSync("ps", ["-o", "pid=,ppid=", "-e"], { encoding: "utf8" })
    .split("\n")
    .map((line) => line.trim().split(/\s+/))
    .filter(([, parent]) => Number(parent) === child.pid);
  return [String(child.pid), ...children.map(([pid]) => pid)];
}

export function faultsOf({ instances, postgres, esplora, servers, expo, dice }) {
  const common = {
    "source outages": () =>
      servers.length > 0
        ? silence(servers, 2000 + dice.below(4000))
        : outage(esplora, dice, 2000 + dice.below(4000)),
    "Expo outages": () => outage(expo, dice, 2000 + dice.below(4000)),
    async freezes() {
      const { child } = dice.pick(instances);
      child.kill("SIGSTOP");
      // Long enough, on PostgreSQL, to lose its lock and wake up beside a new leader.
      await setTimeout(postgres ? 10_000 : 3000);
      child.kill("SIGCONT");
      await setTimeout(1000);
    },
    async "full disks"() {
      const pids = postgres ? processesOf(postgres) : [String(instances[0].child.pid)];
      limitFiles(pids, 0, postgres?.account);
      await setTimeout(3000);
      limitFiles(pids, "unlimited", postgres?.account);
      await setTimeout(1000);
      // PostgreSQL gives up when it cannot write its log.
      if (postgres && !postgres.running) await postgres.start();
    },
  };
  if (!postgres) return common;
  return {
    ...common,
    async "database restarts"() {
      await postgres.stop(dice.pick(["SIGQUIT", "SIGINT"]));
      await setTimeout(dice.below(2000));
      await postgres.start();
    },
  };
}
