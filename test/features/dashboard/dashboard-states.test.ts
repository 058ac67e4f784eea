import { expect } from "vitest";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { STATES, towerIn } from "../../../testkit/protection-states.ts";

const TONES = { ok: "good", warning: "warn", failed: "bad" };

for (const [n, expected] of STATES.entries()) {
  testWithChromium(`the page is ${TONES[expected.state]} when ${expected.name}`, async () => {
    const { state, headline, reason, badge, button } = expected;
    const viewport = { width: n % 2 ? 390 : 1200, height: 800 };
    const [{ url, client }, page] = await Promise.all([towerIn(expected), openPage({ viewport })]);
    await page.goto(`${url}/#session=${client.token}`);
    const verdict = page.locator(`.verdict.${TONES[state]}`);
    await verdict.getByRole("heading", { name: headline }).waitFor();
    expect(await verdict.textContent()).toMatch(reason);
    if (button) await page.getByRole("button", { name: button }).waitFor();
    if (process.env.SCREENSHOTS) await inspect(page, `state-${n}`);
    await page.visit("Vaults");
    await page
      .locator(`article header .badge.${TONES[state]}`)
      .getByText(badge, { exact: true })
      .first()
      .waitFor();
    if (process.env.SCREENSHOTS) await inspect(page, `state-${n}-vaults`);
    expect(page.faults).toEqual([]);
  });
}
