// Prints the last line of a CI run. A run that broke outside the tests counts as one failure.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

const [folder, exitCode] = process.argv.slice(2);
const reports = readdirSync(folder).map((name) =>
  JSON.parse(readFileSync(join(folder, name), "utf8")),
);
const total = (field) => reports.reduce((sum, report) => sum + report[field], 0);
const failed = total("numFailedTests") || (exitCode === "0" ? 0 : 1);
console.log(`${total("numPassedTests")} passed, ${failed} failed`);
