import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { operationsOf } from "../../../testkit/access.ts";
import { claim } from "../../../testkit/api.ts";
import { AS_TBTC } from "../../../testkit/bitgo.ts";
import { COSIGNING } from "../../../testkit/guarded.ts";
import { ROOT } from "../../../testkit/needs.ts";
import { readReference, testWithReference } from "../../../testkit/pert-reference.ts";
import { startTower } from "../../../testkit/tower.ts";

const rows = readFileSync(join(ROOT, "docs/compatibility.md"), "utf8")
  .split("\n")
  .filter((line) => /^\| (BitGo|Pert) /.test(line))
  .map((line) => {
    const [service, title, route, state, remark] = line
      .split("|")
      .slice(1)
      .map((cell) => cell.trim());
    return { service, title, route: route.replaceAll("`", ""), state, remark };
  });

const shapeOf = (route) => route.replace(/\{\w+\}/g, "{}").toLowerCase();

/** The lines that come before each "Responses" in BitGo's reference. One of them is the operation's title. */
function bitgoSections() {
  const text = readFileSync(join(ROOT, "../shared/reference/007_b83045b22c81adfe.txt"), "utf8");
  return text
    .split(/^Responses$/m)
    .slice(0, -1)
    .map((section) => section.split("\n"));
}

testWithReference(
  "the docs' table has each operation of both references, and is true of the tower",
  async () => {
    const routesOf = (service) =>
      rows.filter((row) => row.service === service).map(({ route }) => route);
    expect(routesOf("Pert")).toEqual(readReference().operations.map(({ name }) => name));
    const bare = (title) => title.replace(/( \(.*\)| Deprecated|\.)$/, "");
    const titles = new Set(
      rows.filter(({ service }) => service === "BitGo").map(({ title }) => bare(title)),
    );
    const sections = bitgoSections();
    expect(sections.length).toBeGreaterThan(190);
    const unlisted = sections.filter((lines) => !lines.some((line) => titles.has(bare(line))));
    expect(
      unlisted.map((lines) => lines.filter((line) => /^[A-Z]/.test(line)).join(" / ")),
    ).toEqual([]);
    expect(rows.filter(({ state, remark }) => state !== "Served" && !remark)).toEqual([]);

    const world = await startTower({ ...COSIGNING, ...AS_TBTC, settled: false });
    const owner = await claim(world);
    const served = new Set((await operationsOf(world)).map(({ name }) => shapeOf(name)));
    const wrong = [];
    for (const { route, state } of rows.filter(({ route }) => route)) {
      if (state !== "Not served") {
        if (!served.has(shapeOf(route))) wrong.push(`${route} is no route`);
        continue;
      }
      const [method, path] = route
        .replace("{coin}", "tbtc")
        .replace(/\{\w+\}/g, "0".repeat(32))
        .split(" /api/");
      const { status, body } = await owner.call(method, path);
      if (status !== 501 || body.name !== "NotImplemented") wrong.push(`${route} gets ${status}`);
    }
    expect(wrong).toEqual([]);
  },
);
