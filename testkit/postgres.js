// A throwaway PostgreSQL on loopback. The benchmark and the chaos run use it too.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout } from "node:timers/promises";
import pg from "pg";
import { freePort, onPath } from "./regtest.js";

const DEBIAN = "/usr/lib/postgresql";

function findPrograms() {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : [];
  const candidates = [
    ...versions.map((version) => join(DEBIAN, version, "bin/initdb")),
    onPath("initdb"),
  ];
  const initdb = candidates.find((path) => path && existsSync(path));
  return initdb && dirname(realpathSync(initdb));
}

export const POSTGRES_PROGRAMS = findPrograms();

/** PostgreSQL refuses to run as root. */
function account() {
  if (process.getuid() !== 0) return {};
  const id = (flag) => Number(execFileSync("id", [flag, "postgres"]));
  return { uid: id("-u"), gid: id("-g") };
}

export async function query(url, text) {
  const client = new pg.Client(url).on("error", () => {});
  await client.connect();
  return (await client.query(text).finally(() => client.end())).rows;
}

let databases = 0;

/** Makes an empty database on the server at `url`, and returns its URL. */
export async function createDatabase(url) {
  const name = `belfry_${process.pid}_${++databases}`;
  await query(url, `create database ${name}`);
  return url.replace(/[^/]*$/, name);
}

export class Postgres {
  folder = mkdtempSync(join(tmpdir(), "belfry-postgres-"));
  account = account();
  #as = { ...this.account, cwd: this.folder };

  /** Without `durable`, it skips syncing to disk, which only a power cut would notice. */
  constructor({ durable = false } = {}) {
    this.durable = durable;
    if (this.#as.uid) chownSync(this.folder, this.#as.uid, this.#as.gid);
    const flags = [
      "-D",
      "data",
      "-U",
      "belfry",
      "-A",
      "trust",
      "-E",
      "UTF8",
      "--no-locale",
      "--no-sync",
    ];
    execFileSync(join(POSTGRES_PROGRAMS, "initdb"), flags, { ...this.#as, stdio: "pipe" });
  }

  get running() {
    return this.child?.exitCode === null && this.child.signalCode === null;
  }

  async start() {
    this.port ??= await freePort();
    this.url = `postgres://belfry:db-secret@127.0.0.1:${this.port}/postgres`;
    const settings = [
      "listen_addresses=127.0.0.1",
      "unix_socket_directories=",
      `fsync=${this.durable}`,
    ];
    const flags = [
      "-D",
      "data",
      "-p",
      this.port,
      ...settings.flatMap((setting) => ["-c", setting]),
    ];
    this.child = spawn(join(POSTGRES_PROGRAMS, "postgres"), flags, {
      ...this.#as,
      stdio: "ignore",
    });
    this.exited = once(this.child, "exit");
    while (!(await query(this.url, "select 1").catch(() => false))) {
      if (!this.running) throw new Error("PostgreSQL did not start");
      await setTimeout(50);
    }
    return this;
  }

  /** SIGQUIT is PostgreSQL's crash: no checkpoint, and recovery at the next start. */
  async stop(signal = "SIGQUIT") {
    this.child?.kill(signal);
    await this.exited;
  }

  async destroy() {
    await this.stop();
    rmSync(this.folder, { recursive: true, force: true });
  }
}
