// Makes a checkout runnable: installs missing packages and rebuilds a stale dist/.
// Its children write to stderr, so that stdout stays the program's own.
import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const PROGRAM = "dist/cli/main.js";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

function run(command, args) {
  // The npm that called us passes its settings down, and `--global` or `--dry-run` must not apply.
  const { npm_config_global: _, npm_config_prefix, npm_config_dry_run, ...env } = process.env;
  const shell = process.platform === "win32" && command === "npm";
  const { status } = spawnSync(command, args, { stdio: ["ignore", 2, 2], env, shell });
  if (status !== 0) process.exit(status ?? 1);
}

function packagesAreInstalled() {
  return Object.entries(readJson("package-lock.json").packages).every(([path, locked]) => {
    if (path === "" || locked.optional) return true;
    const manifest = join(path, "package.json");
    return existsSync(manifest) && readJson(manifest).version === locked.version;
  });
}

function buildIsFresh() {
  if (!existsSync(PROGRAM)) return false;
  const builtAt = statSync(PROGRAM).mtimeMs;
  const sources = ["src", "web"].flatMap((folder) =>
    readdirSync(folder, { recursive: true }).map((name) => join(folder, name)),
  );
  return [...sources, "tsconfig.json", "vite.config.ts", "scripts/bundle.mjs"].every(
    (path) => statSync(path).mtimeMs <= builtAt,
  );
}

// Installing globally from a git URL, npm links to its own temporary clone, and then deletes that.
const {
  _PACOTE_NO_PREPARE_: isGitInstall,
  npm_config_global,
  npm_config_install_links,
} = process.env;
if (isGitInstall && npm_config_global && !npm_config_install_links) {
  console.error("To install from a git URL, use: npm install --global --install-links <the URL>");
  process.exit(1);
}

if (!packagesAreInstalled()) {
  run("npm", ["ci", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund"]);
}
if (process.argv.includes("--force") || !buildIsFresh()) {
  rmSync("dist", { recursive: true, force: true });
  // The program comes last, so that a build that failed half way is never taken for a fresh one.
  run(process.execPath, ["node_modules/vite/bin/vite.js", "build", "--config", "vite.config.ts"]);
  run(process.execPath, ["node_modules/typescript/bin/tsc"]);
  run(process.execPath, ["scripts/bundle.mjs"]);
  chmodSync(PROGRAM, 0o755);
}
