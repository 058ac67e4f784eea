// Prints the last line of a CI run. A run that broke outside the tests counts as one failure.
import { readFileSync } from "node:fs";

const [report, exitCode] = process.argv.slice(2);
const { numPassedTests = 0, numFailedTests = 0 } = JSON.parse(readFileSync(report, "utf8") || "{}");
console.log(`${numPassedTests} passed, ${numFailedTests || (exitCode === "0" ? 0 : 1)} failed`);
