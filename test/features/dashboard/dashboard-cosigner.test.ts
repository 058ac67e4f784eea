import { readFileSync } from "node:fs";
import { expect } from "vitest";
import { PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { ALICE, ETH } from "../../../testkit/anvil.ts";
import { PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { handleOn, KEYS, PAYEE, scriptOf, signPsbt } from "../../../testkit/guarded.ts";
import { anvilWithSafe, OWNERS, withSafes } from "../../../testkit/safe.ts";
import { started } from "../../../testkit/stage.ts";
import { cosigningProgram } from "../../../testkit/wallet-commands.ts";

testWithChromium(
  "a wallet is made, ruled, spent from, approved and frozen in the dashboard",
  async () => {
    const [chain, anvil] = [new PracticeChain(), await anvilWithSafe()];
    const esplora = await started(new PracticeEsplora(chain));
    const [world, page] = await Promise.all([
      cosigningProgram(`regtest=esplora:${esplora.url}`, ["--source", anvil.source]),
      openPage(),
    ]);
    const { owner, ann, ben } = withSafes(Object.assign(world, { anvil }));
    const choose = (label, value) => page.getByLabel(label, { exact: true }).selectOption(value);
    await page.goto(`${world.url}/#guarded`);
    await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
    await page.submit(
      { Name: "<i>Treasury", "Your key": KEYS.userKey, "Backup key": KEYS.backupKey },
      "Make it",
    );
    await page.push("New address");
    const address = await page
      .getByText(/^bcrt1q/)
      .first()
      .textContent();
    chain.mine([chain.pay(scriptOf(address), 50_000_000n, 30_000_000n)]);
    const wallet = handleOn(world, 1, ({ psbt }) => ({ psbt: signPsbt(psbt) }));
    await world.until(async () => (await wallet.balance()).available === "80000000");
    const [sheet] = await Promise.all([
      page.waitForEvent("download"),
      page.push("Save the recovery sheet"),
    ]);
    expect(JSON.parse(readFileSync(await sheet.path(), "utf8")).keys.user).toBe(KEYS.userKey);

    await page.visit("Rules");
    await choose("When", "velocity");
    await choose("Asset", "regtest");
    await page.submit(
      { Limit: "0.1", "Over how many hours": "24", "How many approvers": "1" },
      "Save the rule",
    );
    await page.shows("Ask 1 approver about spending beyond 0.1 BTC in 24 hours.");
    await page.submit({ Name: "Suppliers" }, "Make the book");
    await page.submit({ Address: PAYEE.address }, "Add the address");
    await page.shows("It waits under Approvals");
    await inspect(page, "rules");
    await page.submit({ "Hours that a loosening waits": "99999" }, "Save the settings");
    await page.shows(/^Hours that a loosening waits: .* 720 h/);

    await page.goto(`${world.url}/#guarded/1`);
    await page.getByRole("option", { name: "BTC on regtest" }).waitFor({ state: "attached" });
    await page.getByLabel(/Only say/).check();
    await page.submit({ To: PAYEE.address, Amount: "0.25" }, "Build it");
    await page.shows("This would have to wait.");
    await page.submit({ To: PAYEE.address, Amount: "0.25" }, "Build it");
    await page.getByText("Sign it", { exact: true }).click();
    await page.getByLabel("Signed PSBT").waitFor();
    const psbt = await page.getByLabel("What to sign for spend 1").inputValue();
    await inspect(page, "guarded-wallet");
    await page.submit({ "Signed PSBT": signPsbt(psbt) }, "Hand it in");
    await wallet.reaches({ id: 1 }, "waiting");
    expect(page.questions.at(-1)).toContain(`Pay 0.25 BTC to ${PAYEE.address}.`);

    await owner.post("guarded-wallets", { name: "Operations", ...OWNERS });
    await anvil.pay(ALICE, (await owner.get("gas-stations/1")).address, ETH);
    await world.mining(async () => (await owner.get("guarded-wallets/2")).address);
    await page.visit("Gas stations");
    await page.submit({ "Daily budget, in ETH": "0.2" }, "Save the limits");
    await page.shows("of 0.2 ETH in 24 hours");
    await inspect(page, "gas");
    page.agrees = false;
    await page.submit({ To: ALICE, ETH: "0.5" }, "Withdraw");
    await eventually(() => page.questions.at(-1).startsWith(`Send 0.5 ETH to ${ALICE}?`));
    page.agrees = true;
    await page.visit("API keys");
    await page.push("Get a code");
    await page.getByRole("img", { name: "The pairing code" }).waitFor();
    await page.visit("Approvals");
    await page.shows("Nobody approves their own request.");
    expect(await page.getByRole("button", { name: "Approve", exact: true }).count()).toBe(0);

    await page.push("Sign out");
    await page.submit({ Email: ann.email, Password: PASSWORD }, "Sign in");
    await choose("Workspace", String(owner.workspaceId));
    await page.shows(`Pay 0.25 BTC to ${PAYEE.address}.`);
    await inspect(page, "approvals");
    page.agrees = false;
    await page.push("Reject");
    await eventually(() => page.questions.at(-1).startsWith("Reject this?"));
    page.agrees = true;
    await page.push("Approve");
    await wallet.reaches({ id: 1 }, "broadcast");
    await page.visit("Overview");
    await page.shows("Someone asks to loosen the co-signer");
    await page.visit("Guarded wallets");
    await page.push("Freeze everything");
    await page.shows("The workspace has been frozen");
    await page.setViewportSize({ width: 360, height: 700 });
    await inspect(page, "guarded-wallets");
    expect((await ben.get("approvals?state=pending")).count).toBe(0);
    expect(page.faults).toEqual([]);
  },
);
