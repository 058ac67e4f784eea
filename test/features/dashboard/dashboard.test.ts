import { TOTP } from "otpauth";
import { expect } from "vitest";
import { newRescuable } from "../../../src/demo/index.ts";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { launch, programStage } from "../../../testkit/program.ts";
import { feeScript } from "../../../testkit/rescue.ts";
import { Hook } from "../../../testkit/services.ts";
import { practiceVault } from "../../../testkit/sharded.ts";
import { started, tempFolder } from "../../../testkit/stage.ts";

const SETUP_LINK = /http\S+#setup=\w+/;
const CREDENTIALS = { Email: "owner@example.com", Password: PASSWORD };

testWithChromium("from the set-up link to an acknowledged alert", async () => {
  const { chain, esplora, flags, serve } = await programStage();
  const [run, page, hook] = await Promise.all([
    serve([...flags, "--backup-folder", tempFolder()]),
    openPage(),
    started(new Hook()),
  ]);
  await page.goto((await run.printed(SETUP_LINK))[0]);
  await inspect(page, "set-up");
  await page.submit({ ...CREDENTIALS, Password: "short" }, "Make my account");
  await page.shows("password: must be at least 10 characters");
  await page.submit({ Password: PASSWORD }, "Make my account");
  await page.shows("Nothing is being watched yet");
  await page.shows(run.url);
  await inspect(page, "empty");

  const vault = chain.newVault();
  const name = "<img src=x> Savings";
  await page.getByRole("link", { name: "Go to Vaults" }).click();
  const triggers = vault.triggers.map(({ txid }) => txid).join("\n");
  chain.mine([vault.commitment]);
  await page.submit({ Name: name, "Trigger transactions": triggers }, "Watch it");
  await page.shows("Nobody would be told of a theft");
  await page.getByText("Give its coin", { exact: true }).click();
  await page.submit({ "The vault's coin": `${vault.commitment.txid}:0` }, "Check and watch it");
  await page.shows("100,000,000 sats");
  await page.visit("Channels");
  await page.submit({ URL: hook.target }, "Add it");
  await page.shows(/^whsec_/);
  await page.push("Send a test");
  await page.shows("The test was delivered.");
  await inspect(page, "channel-added");
  await page.visit("Overview");
  await page.shows("You are protected");

  hook.intercept = (_, response) => response.writeHead(410).end();
  chain.broadcast(vault.trigger);
  await page.getByRole("heading", { name: "A vault is being opened" }).waitFor();
  chain.mine();
  await page.getByRole("listitem").getByText(`“${name}” is in block 12`).first().waitFor();
  await page.visit("Deliveries");
  await page.shows("HTTP 410");
  await inspect(page, "delivery-failed");
  hook.intercept = undefined;
  await page.push("Replay");
  const { link } = await eventually(() => hook.messages[1]);

  await page.visit("Overview");
  await page.getByRole("button", { name: "Acknowledge" }).waitFor();
  for (let presses = 0; presses < 3; presses++) {
    if ((await page.evaluate("document.activeElement.textContent")) === "Acknowledge") break;
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
  await page.shows("A vault was opened this week");
  expect(await (await fetch(link)).text()).toContain("<h1>Acknowledged");

  await esplora.stop();
  await page.shows("Cannot see the regtest chain");
  await run.kill();
  await page.shows("Cannot tell whether you are protected");
  expect(page.faults).toEqual([]);
});

testWithChromium(
  "keys, members and TOTP are managed; signed out, nothing private shows",
  async () => {
    const { chain, phone, serve } = await programStage();
    const [run, page] = await Promise.all([serve(), openPage()]);
    const owner = await claim(run, (await run.printed(SETUP_LINK))[0]);
    await owner.watch(chain.newVault(), "Inheritance");
    await phone.watch(chain.newVault());
    const reply = await page.goto(`${run.url}/#vaults`);
    expect(reply.headers()["content-security-policy"]).toMatch(/^default-src 'none'(?!.*unsafe)/);
    await page.submit(CREDENTIALS, "Sign in");
    await page.shows("Savings #1");

    await page.visit("API keys");
    await page.getByLabel("vaults:read").check();
    await page.submit({ Name: "Monitor", "Allowed addresses": "192.0.2.0/24, ::1" }, "Make it");
    await page.shows("Monitor");
    await page.push("Revoke");
    await page.shows("Revoked");
    expect((await owner.get("keys")).keys[0]).toMatchObject({
      ...{ scopes: ["vaults:read"], allowedIps: ["192.0.2.0/24", "::1"] },
      revokedAt: expect.any(Number),
    });

    await page.visit("Members");
    const bob = "bob@example.com";
    const account = { "New account's email": bob, "Its first password": PASSWORD };
    await page.submit(account, "Make an account");
    await page.shows("can sign in now");
    await page.submit({ "Member's email": bob }, "Give the role");
    await page.shows("now has the role viewer");
    await page.visit("Account");
    await page.getByLabel("Password", { exact: true }).last().fill(PASSWORD);
    await page.push("Set it up");
    const totp = new TOTP({ secret: await page.locator(".copyable code").textContent() });
    await page.submit({ "Authenticator code": totp.generate() }, "Turn it on");
    await page.shows("It is on");

    await page.push("Sign out");
    await page.submit(CREDENTIALS, "Sign in");
    await page.shows("Now add the code");
    expect(await page.content()).not.toMatch(/Inheritance|Savings|bob@|regtest/);
    await page.submit(
      { "Authenticator code": totp.generate({ timestamp: Date.now() + 30_000 }) },
      "Sign in",
    );
    await page.push("Sign out");

    await page.submit({ ...CREDENTIALS, Email: bob }, "Sign in");
    await page.visit("Vaults");
    await page.shows("Inheritance");
    expect(await page.content()).not.toMatch(/Savings|Stop watching<|Add a vault/);
    await page.getByLabel("Workspace").selectOption({ index: 0 });
    await page.shows("No vault is watched");

    await page.goto(`${run.url}/api/docs`);
    await page.shows("/api/webhooks/{id}/rotate-secret");
    expect(page.faults).toEqual([]);
  },
);

testWithChromium(
  "a dropped file is armed, counted down, stood down and sent by a click",
  async () => {
    const { chain, serve } = await programStage();
    const [run, page] = await Promise.all([serve(), openPage()]);
    const owner = await claim(run, (await run.printed(SETUP_LINK))[0]);
    const vault = newRescuable(chain, { anchored: true, rates: [0] });
    await page.goto(`${run.url}/#rescues`);
    await page.submit(CREDENTIALS, "Sign in");
    await page.shows("No rescue is armed");
    await inspect(page, "rescues-empty");
    const dataTransfer = await page.evaluateHandle(
      (bytes) => {
        const dragged = new DataTransfer();
        dragged.items.add(new File([new Uint8Array(bytes)], "visit-RewindBitcoin_com.json.gz"));
        return dragged;
      },
      [...vault.file],
    );
    await page.dispatchEvent("h1", "drop", { dataTransfer });
    await page.submit({ Name: "Savings" }, "Arm it");
    await page.shows(/Check that bcrt1\w+ is your own/);
    await page.shows("The fee wallet has no confirmed coins");
    await page.getByText("Change its terms").click();
    await page.submit({ "New budget in sats": "40000" }, "Change them");
    await page.shows("up to 40,000 sats");
    await inspect(page, "rescue-armed");
    chain.mine([chain.pay(await feeScript(owner), 60_000n)]);
    await page.visit("Fee wallet");
    await page.shows("60,000 sats");

    await page.visit("Overview");
    chain.mine([vault.trigger]);
    await page.shows(/The rescue goes in\s*143 blocks\s*about 24 h/);
    await page.shows(/A thief can spend in\s*431 blocks\s*about 3 d/);
    await inspect(page, "rescue-waiting");
    await page.push("It was me: stand down");
    await page.shows("No rescue will go");
    await page.push("Rescue now");
    await page.shows("The rescue is out");
    chain.mine();
    await page.shows("A vault was opened, and its coins rescued");

    await page.visit("Fee wallet");
    await page.getByText("Withdraw", { exact: true }).click();
    await page.getByLabel(/^Everything/).check();
    await page.submit({ Address: (await owner.get("rescues/1")).destinations[0].address }, "Send");
    await page.shows("has yet to confirm");
    expect(page.faults).toEqual([]);
  },
);

testWithChromium("a sharded vault's tree is shown, and pushed to cold by a click", async () => {
  const { chain, serve } = await programStage();
  const [run, page] = await Promise.all([serve(), openPage()]);
  const owner = await claim(run, (await run.printed(SETUP_LINK))[0]);
  const { file, tx } = await practiceVault(chain, { shards: 12 });
  await owner.post("trees?name=Savings", file([tx("vault-1/release").txid]));
  await page.goto(`${run.url}/#trees`);
  await page.submit(CREDENTIALS, "Sign in");
  await page.shows("Announced, and so left alone: vault-1/release");
  await page.shows("The coins are here: vault-1");
  chain.mine([tx("vault-1/release")]);
  await page.shows(/The coins are here: shard 1 [\d,]+ sats, hot in 11 blocks/);
  await page.shows("vault-5 to vault-12");
  await inspect(page, "tree");
  await page.push("Push to cold now");
  await page.shows("Pushing to cold");
  await eventually(() => chain.mempool.size === 2);
  chain.mine();
  await page.shows("Nothing left to push");
  await page.emulateMedia({ colorScheme: "dark" });
  await page.setViewportSize({ width: 360, height: 800 });
  await inspect(page, "tree-secured");
  expect(page.faults).toEqual([]);
});

testWithChromium("the demo stays open, and each page suits a desk and a phone", async () => {
  const [run, page] = [launch(["demo"]), await openPage()];
  await page.goto((await run.printed(/http\S+#session=\S+(?=\n)/))[0]);
  await page.shows("A vault was opened, and its coins rescued");
  expect(page.url()).not.toContain("session");
  expect(await page.locator("main").textContent()).not.toContain("The tower makes none");
  const titles = await page.getByRole("navigation").getByRole("link").allTextContents();
  expect(titles).toContain("Audit log");
  for (const [colorScheme, width] of [
    ["light", 1200],
    ["dark", 360],
  ]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 800 });
    for (const title of titles) {
      await page.visit(title);
      await inspect(page, `${colorScheme}-${title}`);
    }
  }
  expect(page.faults).toEqual([]);
  expect(await run.kill("SIGINT")).toBe(0);
});

testWithChromium("an alert's link is answered by its button, without JavaScript", async () => {
  const { chain, phone, flags, serve } = await programStage();
  const [page, hook] = await Promise.all([
    openPage({ javaScriptEnabled: false }),
    started(new Hook()),
  ]);
  await serve([...flags, "--notify", hook.target]);
  chain.broadcast((await phone.watch(chain.newVault())).trigger);
  await page.goto((await eventually(() => hook.messages[0])).link);
  await page.push("Acknowledge");
  await page.shows("The reminders have stopped");
  expect(page.faults).toEqual([]);
});
