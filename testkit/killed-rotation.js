// Rotates the key of <folder> [database], and kills itself just before the nth of its steps that write
// a file or end a transaction, where n is KILL_AT. It runs the unbundled build, whose queries it can see.
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { DefaultQueryExecutor } from "kysely";

let left = Number(process.env.KILL_AT);

function countCalls(owner, name, counts = () => true) {
  const real = owner[name];
  owner[name] = function (...args) {
    if (counts(args[0]) && --left === 0) process.kill(process.pid, "SIGKILL");
    return real.apply(this, args);
  };
}

countCalls(fs, "writeFileSync");
countCalls(fs, "renameSync");
countCalls(DefaultQueryExecutor.prototype, "executeQuery", ({ sql }) =>
  /^(commit|vacuum|insert into "audit_log")/.test(sql),
);
syncBuiltinESMExports();

const { rotate } = await import(new URL("../dist/cli/secret.js", import.meta.url).href);
const [folder, database] = process.argv.slice(2);
await rotate({ folder, database: database || undefined });
