import { inject, onTestFinished } from "vitest";
import { missing, testWith } from "./needs.ts";
import { createDatabase, POSTGRES_PROGRAMS, query } from "./postgres.js";

const NEEDED = "PostgreSQL 14 or later (Debian's postgresql)";

export const testWithPostgres = testWith(NEEDED, POSTGRES_PROGRAMS);

/** Whether this is the run of the behaviour tests that uses PostgreSQL. */
const ON_POSTGRES = process.env.TEST_DATABASE === "postgres";

export function requireDatabase(context) {
  if (ON_POSTGRES && !POSTGRES_PROGRAMS) missing(NEEDED, context);
}

export async function newDatabase() {
  const url = await createDatabase(inject("postgres"));
  onTestFinished(() =>
    query(inject("postgres"), `drop database ${url.split("/").at(-1)} with (force)`),
  );
  return url;
}

/** A new one in the run on PostgreSQL. Otherwise none, which means SQLite. */
export const databaseOfThisRun = () => (ON_POSTGRES ? newDatabase() : undefined);
