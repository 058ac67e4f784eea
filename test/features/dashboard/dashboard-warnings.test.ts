import { expect } from "vitest";
import { newRescuable } from "../../../src/demo/index.ts";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { programStage } from "../../../testkit/program.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

testWithChromium("on a phone, a disarmed rescue's alert and danger are answered", async () => {
  const { chain, serve } = await programStage();
  const viewport = { width: 390, height: 800 };
  const [run, page, hook] = await Promise.all([
    serve(),
    openPage({ viewport }),
    started(new Hook()),
  ]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  await run.printed(/Watching regtest/);
  await owner.post("webhooks", { url: hook.target, events: ["vault.triggered"] });
  const vault = newRescuable(chain, { lockBlocks: 3, rates: [1] });
  const { id } = await owner.post("rescues?policy=manual&name=<i>Savings", vault.file);
  chain.mine([vault.trigger]);
  chain.mineEmpty(2);
  await eventually(() => hook.types.includes("rescue.endangered"));
  await page.goto(hook.messages[hook.types.indexOf("vault.triggered")].link);
  await page.shows("Vault “<i>Savings” is being opened");
  await inspect(page, "answer-page");

  await owner.ok("DELETE", `rescues/${id}`);
  await page.goto(run.url);
  await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
  await page.shows("It has been disarmed since");
  await page.shows("The rescue of “<i>Savings” was disarmed");
  await inspect(page, "warning");
  await page.push("Stop reminding");
  await eventually(async () => (await owner.get("warnings")).count === 0);
  await page.push("Acknowledge");
  await eventually(async () => (await owner.get("vault-alerts?status=open")).count === 0);
  expect(page.faults).toEqual([]);
});
