// The guides' own configuration, judged by the programs that it is for.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { openPage } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { ROOT, testWith } from "../../../testkit/needs.ts";
import { startProcess } from "../../../testkit/pebble.ts";
import { programStage } from "../../../testkit/program.ts";
import { freePort } from "../../../testkit/regtest.js";
import { tempFolder } from "../../../testkit/stage.ts";

const has = (program) => !spawnSync(program, ["--version"]).error;

function blockOf(page, language) {
  const text = readFileSync(join(ROOT, "docs", page), "utf8");
  return text.split(`\`\`\`${language}\n`)[1].split("```")[0];
}

testWith("systemd-analyze", has("systemd-analyze"))("systemd accepts the unit", () => {
  const unit = join(tempFolder(), "belfry.service");
  writeFileSync(unit, blockOf("vps.md", "ini"));
  const { status, stderr } = spawnSync("systemd-analyze", ["verify", unit], { encoding: "utf8" });
  expect(stderr).not.toContain("belfry.service");
  expect(status).toBe(0);
});

const hasBoth = (has("nginx") || existsSync("/usr/sbin/nginx")) && has("chromium");

testWith("nginx and Chromium", hasBoth)("/api/docs works under nginx's sub-path", async () => {
  const [stage, port, folder] = [await programStage(), await freePort(), tempFolder()];
  const base = `http://127.0.0.1:${port}/belfry`;
  const tower = await stage.serve([...stage.flags, "--trust-proxy", "--public-url", base]);
  const location = blockOf("https.md", "nginx").replace("3000", tower.port);
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (name) => `${name}_temp_path ${folder}/${name};`,
  );
  const http = `access_log off; ${paths.join(" ")} server { listen 127.0.0.1:${port}; ${location} }`;
  const config = join(folder, "nginx.conf");
  writeFileSync(
    config,
    `daemon off; master_process off; pid ${folder}/pid; events {} http { ${http} }`,
  );
  startProcess("nginx", ["-e", "stderr", "-c", config]);
  await eventually(() => fetch(`${base}/generate_204`).catch(() => undefined));

  const page = await openPage();
  for (const path of ["/api/docs/", "/api/docs"]) {
    await page.goto(base + path);
    await page.locator('[data-path="/api/health"]').waitFor();
  }
  await page.locator('[data-path="/api/health"]').click();
  await page.push("Try it out");
  const asked = page.waitForRequest(/api\/health/);
  await page.push("Execute");
  expect((await asked).url()).toBe(`${base}/api/health`);
  expect(page.faults).toEqual([]);
});
