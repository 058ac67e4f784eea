import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import axe from "axe-core";
import { chromium } from "playwright-core";
import { expect, onTestFinished } from "vitest";
import { testWith } from "./needs.ts";

const CHROMIUM =
  process.env.CHROMIUM ??
  (process.env.PATH ?? "")
    .split(delimiter)
    .map((folder) => join(folder, "chromium"))
    .find(existsSync);

export const testWithChromium = testWith("Chromium, on PATH or named by CHROMIUM", CHROMIUM);

/**
 * A page whose `faults` are its errors, its CSP violations and its requests to other hosts. Without
 * `hasProfile` it is a private window, which installs nothing.
 */
export async function openPage({ hasProfile = false, ...options } = {}) {
  const args = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const program = { executablePath: CHROMIUM, args };
  const settings = { viewport: { width: 1200, height: 800 }, ...options };
  const browser = await (hasProfile
    ? chromium.launchPersistentContext("", { ...program, ...settings })
    : chromium.launch(program));
  onTestFinished(() => browser.close());
  const page = await browser.newPage(settings);
  const faults = [];
  page.setDefaultTimeout(Number(process.env.TEST_PATIENCE ?? 60_000));
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => /Content.Security/i.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => {
    if (!/^(http:\/\/127\.0\.0\.1:|data:)/.test(request.url())) faults.push(request.url());
  });
  page.on("dialog", (dialog) => {
    page.questions.push(dialog.message());
    return page.agrees ? dialog.accept() : dialog.dismiss();
  });
  return Object.assign(page, {
    faults,
    /** What the page has asked, and what it is answered. */
    questions: [],
    agrees: true,
    shows: (text) => page.getByText(text).first().waitFor(),
    push: (name) => page.getByRole("button", { name, exact: true }).first().click(),
    /** On a narrow screen the menu is folded. */
    async openMenu() {
      await page.locator(".shell").waitFor();
      const button = page.getByRole("button", { name: "Menu", expanded: false });
      if (await button.isVisible()) await button.click();
    },
    async visit(name) {
      await page.openMenu();
      await page.getByRole("navigation").getByRole("link", { name, exact: true }).click();
      await page.getByRole("heading", { level: 1, name }).waitFor();
    },
    async submit(fields, button) {
      for (const [label, value] of Object.entries(fields)) {
        await page.getByLabel(label, { exact: true }).first().fill(value);
      }
      await page.push(button);
    },
  });
}

/** Lets axe judge the page, and keeps a picture of it in the folder that SCREENSHOTS names. */
export async function inspect(page, name) {
  await page
    .getByText(/Loading…|Checking…/)
    .first()
    .waitFor({ state: "detached" });
  const { SCREENSHOTS } = process.env;
  if (SCREENSHOTS)
    await page.screenshot({ path: join(SCREENSHOTS, `${name}.png`), fullPage: true });
  const { violations } = await page.evaluate(`${axe.source}; axe.run({ preload: false })`);
  expect(violations.map(({ id, nodes }) => `${name}: ${id} in ${nodes[0].html}`)).toEqual([]);
  const spill = await page.evaluate("document.documentElement.scrollWidth - innerWidth");
  expect(spill, `${name} scrolls sideways`).toBeLessThanOrEqual(0);
}
