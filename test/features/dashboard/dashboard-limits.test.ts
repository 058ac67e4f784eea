import { expect } from "vitest";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { PracticePeer } from "../../../testkit/practice-peer.js";
import { programStage } from "../../../testkit/program.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

testWithChromium(
  "what peers cannot see is shown in the verdict, on the vault and on its network",
  async () => {
    const { chain, esplora, base, serve } = await programStage();
    const peer = await started(new PracticePeer({ chain, relay: esplora.relay }));
    const [run, page] = await Promise.all([serve([...base, "--source", peer.source]), openPage()]);
    const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
    await owner.post("webhooks", {
      url: (await started(new Hook())).target,
      events: ["vault.triggered"],
    });
    const triggerTxIds = [chain.newVault().trigger.txid];
    await owner.post("vaults", { network: "regtest", name: "Savings", triggerTxIds });
    await eventually(async () => {
      const [{ status, limits }] = (await owner.get("vaults")).vaults;
      return status === "watching" && limits.length > 0;
    });
    await page.goto(run.url);
    await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
    for (const width of [1200, 390]) {
      await page.setViewportSize({ width, height: 800 });
      await page.visit("Overview");
      await page.shows("You are protected, with limits");
      await inspect(page, `overview-limits-${width}`);
      await page.visit("Vaults");
      await page.shows("Watching, with limits");
      await page.shows("Peers cannot be asked about the past");
      await inspect(page, `vault-limits-${width}`);
      await page.visit("Networks");
      await page.shows("Peers give no fee estimates");
      await inspect(page, `network-limits-${width}`);
    }
    expect(page.faults).toEqual([]);
  },
);
