// Only results go to standard output, so that they can be piped. Prompts and warnings go to
// standard error.
import { createInterface, type Interface } from "node:readline";
import { SetupError } from "../../lib/errors.ts";
import type { Progress } from "../../lib/planner/index.ts";

const BAR = 30;

export function warn(...warnings: string[]): void {
  for (const warning of warnings) console.error(`Warning: ${warning}`);
}

/** Aligns rows in columns. */
export function table(rows: string[][]): string {
  const widthOf = (column: number): number =>
    Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows
    .map((row) => `  ${row.map((cell, n) => cell.padEnd(widthOf(n))).join("  ")}`.trimEnd())
    .join("\n");
}

/** A bar that fills in place on a terminal, and is printed at each quarter anywhere else. */
export function progressBar(): Progress {
  const { isTTY } = process.stderr;
  let shown = "";
  return (work, done, total) => {
    const stage = `${work} ${Math.floor(((isTTY ? 100 : 4) * done) / total)}`;
    if (stage === shown || (!isTTY && total < 1000 && done < total)) return;
    shown = stage;
    const bar = "#".repeat(Math.floor((BAR * done) / total)).padEnd(BAR, "-");
    const line = `${work.padEnd(9)} [${bar}] ${String(Math.floor((100 * done) / total)).padStart(3)}%`;
    process.stderr.write(isTTY ? `\r${line}${done === total ? "\n" : ""}` : `${line}\n`);
  };
}

/** Asks any number of questions. One reader serves them all, as a pipe may hold every answer at once. */
export async function withPrompts<T>(
  work: (ask: (question: string) => Promise<string>) => Promise<T>,
): Promise<T> {
  let reader: Interface | undefined;
  let lines: AsyncIterator<string> | undefined;
  try {
    return await work(async (question) => {
      reader ??= createInterface({ input: process.stdin });
      lines ??= reader[Symbol.asyncIterator]();
      process.stderr.write(`${question} `);
      const line = await lines.next();
      if (!process.stdin.isTTY || line.done) process.stderr.write("\n");
      if (line.done) throw new SetupError("There was no answer, so nothing was done.");
      return line.value.trim();
    });
  } finally {
    reader?.close();
  }
}

export const isYes = (answer: string): boolean => /^y(es)?$/i.test(answer);

/** Whether there is a person to ask. A script's command is its own consent. */
export const isAttended = (yes: boolean | undefined): boolean => !yes && process.stdin.isTTY;

/** Throws unless the person agrees. With a `word`, they have to type that. */
export async function confirm(yes: boolean | undefined, word?: string): Promise<void> {
  if (yes) return;
  const answer = await withPrompts((ask) =>
    ask(word ? `Type "${word}" to go on:` : "Go on? [y/N]"),
  );
  if (word ? answer !== word : !isYes(answer)) throw new SetupError("Nothing was sent.");
}
