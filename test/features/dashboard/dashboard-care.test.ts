// The dashboard's care for its user: review steps, plain errors, and what a phone's screen shows.
import { expect } from "vitest";
import { newRescuable } from "../../../src/demo/index.ts";
import { claim, invite, PASSWORD, signInAgain, signUp } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { programStage } from "../../../testkit/program.ts";
import { withBadSignatures } from "../../../testkit/protection.ts";
import { arm, feeScript } from "../../../testkit/rescue.ts";
import { Hook } from "../../../testkit/services.ts";
import { started, tempFolder } from "../../../testkit/stage.ts";
import { THIEF } from "../../../testkit/wallets.js";

const PHONE = { width: 390, height: 667 };

/** The built program, and a page on which its owner is signed in. */
async function signedIn({ viewport = undefined, flags = [] } = {}) {
  const stage = await programStage();
  const [run, page, hook] = await Promise.all([
    stage.serve([...stage.flags, "--backup-folder", tempFolder(), ...flags]),
    openPage(viewport && { viewport }),
    started(new Hook()),
  ]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  await run.printed(/Watching regtest/);
  await run.printed(/Saved and verified a backup/);
  await owner.post("webhooks", { url: hook.target, events: ["vault.triggered"] });
  await page.goto(`${run.url}/#session=${owner.token}`);
  async function funded(name) {
    const vault = stage.chain.newVault();
    stage.chain.mine([vault.commitment]);
    return owner.watch(vault, name);
  }
  return { ...stage, run, page, hook, owner, funded };
}

async function isOnScreen(locator) {
  const { y, height } = await locator.boundingBox();
  return y >= 0 && y + height <= PHONE.height;
}

/** Presses a button and says no to what it asks. Returns the question. */
async function declined(page, press) {
  Object.assign(page, { agrees: false, questions: [] });
  await press();
  const question = await eventually(() => page.questions[0]);
  page.agrees = true;
  return question;
}

testWithChromium(
  "on a phone: a drill, a secret and an alert are in sight, and nothing is green without the tower",
  async () => {
    const { chain, run, page, hook, owner, funded } = await signedIn({ viewport: PHONE });
    await funded("Inheritance");
    await eventually(async () => {
      const { checks } = await owner.get("protection");
      return checks.every(({ state, question }) => state === "ok" || question === "heard");
    });
    await page.shows("Your channels are untested");
    await page.push("Run a drill");
    await page.shows(/The drill of .* passed\./);
    await page.shows("You are protected");
    await inspect(page, "drill-390");

    await page.visit("API keys");
    await page.submit({ "Last day": "2020-01-01" }, "Make it");
    await page.shows(/^Last day: must be in the future\.$/);
    await page.submit({ "Last day": "" }, "Make it");
    await eventually(() => isOnScreen(page.getByText(/^owk_\w{48}$/)));

    hook.fault = "refuse";
    await page.visit("Channels");
    await page.push("Send a test");
    await page.locator(".badge.warn").getByText("Failing").waitFor();
    await page.shows("Made by owner@example.com");
    await inspect(page, "channel-failing-390");

    await page.visit("Overview");
    const rescue = await arm(owner, newRescuable(chain, { rates: [1, 2000] }), { name: "Savings" });
    chain.mine([rescue.commitment, rescue.trigger]);
    await page.getByRole("heading", { name: "A vault is being opened" }).waitFor();
    expect(await isOnScreen(page.getByRole("button", { name: "Acknowledge" }))).toBe(true);
    await inspect(page, "alert-390");

    await page.visit("Vaults");
    await page.shows("Inheritance");
    await run.kill();
    await page.shows("Cannot tell whether you are protected");
    expect(await page.locator("article header .badge").allTextContents()).toEqual([
      "Unknown",
      "Unknown",
    ]);
    expect(await page.locator(".good").count()).toBe(0);
    expect(page.faults).toEqual([]);
  },
);

testWithChromium(
  "a rescue's faults are said when it is armed, and nothing is sent without a question",
  async () => {
    const { chain, page, owner } = await signedIn();
    const [bad, vault] = [1, 2].map(() => newRescuable(chain, { anchored: true, rates: [0] }));
    await page.visit("Rescues");
    async function drop(...files) {
      const dataTransfer = await page.evaluateHandle(
        (all) => {
          const dragged = new DataTransfer();
          for (const bytes of all)
            dragged.items.add(new File([new Uint8Array(bytes)], "rescue.json.gz"));
          return dragged;
        },
        files.map((file) => [...file]),
      );
      await page.getByLabel("Rescue file").waitFor();
      await page.dispatchEvent("h1", "drop", { dataTransfer });
    }
    await drop(bad.file, vault.file);
    await page.shows("You dropped 2 files, and none was taken");
    await drop(withBadSignatures(bad.file));
    await page.push("Arm it");
    await page.shows("It is stored and watched, but it would not work");
    await page.shows(/If you open this vault yourself.*belfry rescue stand-down 1/);
    await page.getByText("Change its terms").click();
    await page.submit({ "New wait in blocks": "999" }, "Change them");
    await page.shows(/^New wait in blocks: must be less/);
    await inspect(page, "rescue-refused");
    await page.push("Disarm");
    await page.shows("No rescue is armed");

    chain.mine([chain.pay(await feeScript(owner), 2_000_000n)]);
    const rescue = await arm(owner, vault, { name: "Savings", budget: 300 }, eventually);
    chain.mine([vault.commitment, vault.trigger]);
    await page.push("It was me: stand down");
    await rescue.reaches("stood-down");
    expect((await owner.get("vault-alerts?status=open")).count).toBe(0);
    expect(await declined(page, () => page.push("Take the stand-down back"))).toMatch(/at once/);
    expect(await declined(page, () => page.push("Disarm"))).toMatch(/is being opened right now/);
    expect((await rescue.read()).status).toBe("stood-down");

    await page.push("Rescue now");
    await page.visit("Overview");
    await eventually(async () => {
      chain.mineEmpty(1);
      return (await rescue.read()).opening.danger;
    });
    await page.getByRole("button", { name: "Raise the budget" }).waitFor();
    await inspect(page, "raise-budget");
    await page.submit({ "New budget in sats": "90000" }, "Raise the budget");
    await eventually(async () => (await rescue.read()).budget === "90000");
    expect(page.faults).toEqual([]);
  },
);

testWithChromium(
  "the fee wallet shows a deposit on its way, and a withdrawal before and after",
  async () => {
    const { chain, page, owner } = await signedIn();
    await arm(owner, newRescuable(chain, { anchored: true, rates: [0] }), { budget: 50_000 });
    await page.visit("Fee wallet");
    await page.shows("it is missing 50,294 sats");
    chain.broadcast(chain.pay(await feeScript(owner), 100_000n));
    await page.shows("100,000 sats more are on their way");
    await inspect(page, "fee-wallet-incoming");
    chain.mine();
    await page.shows("in 1 confirmed coin");

    await page.getByText("Withdraw", { exact: true }).click();
    const order = {
      Address: THIEF.address,
      "Amount in sats": "20000",
      "Fee rate in sat/vB": "1.5",
    };
    expect(await declined(page, () => page.submit(order, "Send"))).toMatch(
      /Send 20,000 sats .* fee of 212 sats/,
    );
    expect((await owner.get("fee-wallet")).wallets[0].withdrawal).toBeNull();
    await page.push("Send");
    await page.shows(await eventually(() => [...chain.mempool.keys()][0]));
    await page.shows("Replace the withdrawal");
    await page.submit({ Address: THIEF.address, "Fee rate in sat/vB": "10" }, "Send");
    await page.shows("Withdrawing 20,000 sats, for a fee of 1,410 sats");
    await inspect(page, "fee-wallet-replaced");
    expect(page.faults).toEqual([]);
  },
);

testWithChromium(
  "a member signs up, is shown a theft elsewhere, lands there next time, and signs out offline",
  async () => {
    const { chain, page, owner, funded } = await signedIn({ flags: ["--open-signup"] });
    await page.push("Sign out");
    await page.getByRole("link", { name: "Sign up" }).click();
    await page.shows("Sign up for Belfry");
    await inspect(page, "sign-up");
    const bob = { Email: "bob@example.com", Password: PASSWORD };
    await page.submit(bob, "Make my account");
    await page.shows("Nothing is being watched yet");

    await signInAgain(owner);
    await owner.post("members", { email: bob.Email, role: "spender" });
    chain.broadcast((await funded("Savings")).trigger);
    await page.getByRole("link", { name: "A vault is being opened" }).waitFor();
    await inspect(page, "elsewhere");
    await page.getByRole("link", { name: "A vault is being opened" }).click();
    await page.getByRole("button", { name: "Acknowledge" }).waitFor();
    await page.push("Sign out");
    await page.submit(bob, "Sign in");
    await page.getByRole("button", { name: "Acknowledge" }).waitFor();

    const { token } = JSON.parse(await page.evaluate("localStorage['belfry.session']"));
    const isValid = async () =>
      (await owner.with({ authorization: `Bearer ${token}` }).call("GET", "me")).status === 200;
    await page.context().setOffline(true);
    await page.push("Sign out");
    await page.shows("the session is still valid there");
    expect([await isValid(), await page.evaluate("localStorage.length")]).toEqual([true, 0]);
    await inspect(page, "signed-out-offline");
    await page.context().setOffline(false);
    await eventually(async () => !(await isValid()));
    expect(page.faults).toEqual([]);
  },
);

testWithChromium(
  "errors name the form's fields, an emptied page goes back, and the audit log has names",
  async () => {
    const { run, page, owner, funded } = await signedIn({ flags: ["--open-signup"] });
    for (let n = 1; n <= 21; n++) await funded(`Vault ${n}`);
    await page.visit("Vaults");
    await page.submit({ Name: "Typo", Coins: `${"a".repeat(64)}:0\nnonsense` }, "Watch it");
    await page.shows(/^Coins, entry 2: must be a txid/);
    await page.push("Older");
    await page.getByRole("heading", { name: "Vault 1", exact: true }).waitFor();
    await page.push("Stop watching");
    await page.shows("Vault 21");

    await invite(owner, await signUp(run, "alice"), "admin");
    await page.visit("Members");
    await page.push("Disable");
    await page.shows("Disabled");
    await owner.ok("DELETE", "webhooks/1");
    await page.visit("Audit log");
    await page.getByRole("row", { name: /Channel deleted.*“.*127\.0\.0\.1/ }).waitFor();
    await inspect(page, "audit");
    expect(page.faults).toEqual([]);
  },
);
