import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../../testkit/needs.ts";

const SOURCE = join(ROOT, "src");
const files = readdirSync(SOURCE, { recursive: true })
  .filter((path) => path.endsWith(".ts") && !path.includes("migrations"))
  .map((path) => ({
    path,
    feature: /^features\/([^/]+)/.exec(path)?.[1],
    text: readFileSync(join(SOURCE, path), "utf8"),
  }));

test("only the feature that declares a table names it in a query", () => {
  const owners = new Map(
    files
      .filter(({ path, feature }) => feature && path.endsWith("/tables.ts"))
      .flatMap(({ text, feature }) =>
        [...text.matchAll(/^ {2}([a-z_]+): /gm)].map(([, table]) => [table, feature]),
      ),
  );
  expect(owners.get("wallet_transactions")).toBe("wallets");
  const trespasses = files.flatMap(({ path, feature, text }) =>
    [...text.matchAll(/(?:selectFrom|Join|updateTable|insertInto|deleteFrom)\(\s*"([a-z_]+)/g)]
      .filter(([, table]) => owners.has(table) && owners.get(table) !== feature)
      .map(([, table]) => `${path} uses ${table}`),
  );
  expect(trespasses).toEqual([]);
});
