import { readFileSync } from "node:fs";
import { expect } from "vitest";
import { PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { ALICE, ETH } from "../../../testkit/anvil.ts";
import { PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import {
  guardBitcoin,
  handleOn,
  KEYS,
  PAYEE,
  scriptOf,
  signPsbt,
  to,
} from "../../../testkit/guarded.ts";
import { runToEnd } from "../../../testkit/program.ts";
import { anvilWithSafe, OWNERS, USER, withSafes } from "../../../testkit/safe.ts";
import { started, tempFolder } from "../../../testkit/stage.ts";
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
    expect(JSON.parse(readFileSync(await sheet.path(), "utf8"))).toMatchObject({
      layout: "standard",
      keys: { user: KEYS.userKey },
    });
    await page.shows("Your key has not signed for this wallet yet.");
    await page.getByText("Sign a test", { exact: true }).click();
    const test = await page.getByLabel("The test to sign").inputValue();
    await page.submit({ "Signed PSBT": PAYEE.master.privateExtendedKey }, "Check the signature");
    await page.shows("It holds a private key, so it was not sent");
    await page.submit({ "Signed PSBT": test }, "Check the signature");
    await page.shows("has no signature by the user's key");
    await inspect(page, "unproven-key");
    const wide = page.viewportSize();
    await page.setViewportSize({ width: 390, height: 667 });
    await inspect(page, "phone-unproven-key");
    await page.setViewportSize(wide);
    await page.submit({ "Signed PSBT": signPsbt(test) }, "Check the signature");
    await page.getByText("Your key has not signed").waitFor({ state: "detached" });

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
    await page.submit({ To: PAYEE.address, Amount: "0.25" }, "Dry run");
    await page.shows("This would have to wait.");
    await page.push("Build it");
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

/** A phone that is signed in to the owner's workspace, at `place`. */
async function phoneOf(world, { email }, place) {
  const page = await openPage({ viewport: { width: 390, height: 800 } });
  await page.goto(`${world.url}/`);
  await page.submit({ Email: email, Password: PASSWORD }, "Sign in");
  await page.openMenu();
  await page.getByLabel("Workspace", { exact: true }).selectOption(`${world.owner.workspaceId}`);
  await page.goto(`${world.url}/#${place}`);
  await page.reload();
  const row = (id) => page.getByRole("row").filter({ hasText: `Spend ${id}, by` });
  return Object.assign(page, {
    row,
    pushIn: (id, name) => row(id).getByRole("button", { name, exact: true }).click(),
    async handIn(id, content) {
      const file = { name: "signed", mimeType: "text/plain", buffer: Buffer.from(content) };
      await row(id).getByLabel("Signed file").setInputFiles(file);
      await page.pushIn(id, "Hand it in");
    },
    /** Opens a spend's signing form, and returns the file that it offers. */
    async saved(id, button = "Save the PSBT") {
      await row(id).getByText("Sign it", { exact: true }).click();
      const [file] = await Promise.all([page.waitForEvent("download"), page.pushIn(id, button)]);
      return readFileSync(await file.path());
    },
    /** The tower gets the next such request, and the page never hears back. */
    losesReplyTo: (url) =>
      page.route(url, (route) => route.fetch().then(() => route.abort()), { times: 1 }),
  });
}

async function fundedWorld(...coins) {
  const chain = new PracticeChain();
  const esplora = await started(new PracticeEsplora(chain));
  const world = await cosigningProgram(`regtest=esplora:${esplora.url}`);
  const wallet = await guardBitcoin(world);
  chain.mine([chain.pay(scriptOf(await wallet.address()), ...coins)]);
  await world.until(async () => (await wallet.balance()).available !== "0");
  const count = async () => (await world.owner.get("spends")).count;
  return Object.assign(world, { chain, wallet, count });
}

testWithChromium("a spend is built once, whatever becomes of the reply", async () => {
  const world = await fundedWorld(60_000_000n, 20_000n, 30_000n);
  const { chain, wallet, sam, count } = world;
  const page = await phoneOf(world, sam, "guarded/1");
  await page.getByRole("option", { name: "BTC on regtest" }).waitFor({ state: "attached" });
  page.agrees = false;
  await page.submit({ To: PAYEE.address, Amount: ".5" }, "Build it");
  await eventually(() => page.questions.at(-1)?.includes(`Pay 0.5 BTC to ${PAYEE.address}.`));
  expect(await count()).toBe(0);

  // The first try takes the only large coin, so the retry could not be quoted afresh.
  page.agrees = true;
  await page.losesReplyTo("**/guarded-wallets/1/spends");
  await page.push("Build it");
  await page.shows("It may have gone through.");
  await page.push("Build it");
  await page.shows("Spend 1 is built.");
  expect(await count()).toBe(1);
  await page.pushIn(1, "Cancel");
  await wallet.reaches({ id: 1 }, "cancelled");

  await page.submit({ To: PAYEE.address }, "Build it");
  await page.shows("Give an amount");
  await page.losesReplyTo("**/guarded-wallets/1/spends");
  await page.submit({ To: `bitcoin:${PAYEE.address}?amount=0.4` }, "Build it");
  await page.shows("It may have gone through.");
  await page.submit({ To: PAYEE.address, Amount: "0.0001" }, "Build it");
  await page.shows("Your earlier try went through");
  expect(await count()).toBe(2);
  expect((await sam.get("spends/2")).payments).toMatchObject([{ amount: "40000000" }]);

  async function buildsOnce(route, fields, button, kind) {
    const [before, asked] = [await count(), page.questions.length];
    await page.losesReplyTo(`**/guarded-wallets/1/${route}`);
    await page.submit(fields, button);
    await page.shows("It may have gone through.");
    await page.push(button);
    await page.shows(`Spend ${before + 1} is built.`);
    expect([await count(), page.questions.length]).toEqual([before + 1, asked + 2]);
    expect((await sam.get(`spends/${before + 1}`)).kind).toBe(kind);
  }
  await page.getByText("Merge small coins").click();
  await buildsOnce(
    "consolidate",
    { "Only coins below": ".001" },
    "Build the merge",
    "consolidation",
  );
  const gift = chain.pay(scriptOf(await wallet.address()), 70_000n);
  const { total } = await wallet.balance();
  chain.broadcast(gift);
  await world.until(async () => (await wallet.balance()).total !== total);
  await page.getByText("Speed up a payment that you receive").click();
  const child = { "Unconfirmed transaction": gift.txid, "Fee rate of both together": "20" };
  await buildsOnce("cpfp", child, "Build the child", "child");
  await inspect(page, "phone-building");
  expect(page.faults).toEqual([]);
});

testWithChromium("a spend goes out and back as a file, and a freeze is explained", async () => {
  const world = await fundedWorld(50_000_000n);
  const { wallet, owner, ann, sam } = world;
  const book = await owner.post("address-books", { name: "Suppliers" });
  const entry = { address: PAYEE.address, network: "regtest", label: "Acme" };
  const { approval } = await owner.post(`address-books/${book.id}/entries`, entry);
  await ann.post(`approvals/${approval.id}/approve`);
  await wallet.build(to(1_000_000));
  const page = await phoneOf(world, sam, "guarded/1");
  const unsigned = await page.saved(1);
  expect(unsigned.toString("latin1", 0, 5)).toBe("psbt\xff");
  await page.pushIn(1, "Hand it in");
  await page.shows("Choose the signed file");
  await page.handIn(1, unsigned);
  await page
    .row(1)
    .getByRole("alert")
    .filter({ hasText: /signature/ })
    .waitFor();
  await page.getByText("Or use the command line").click();
  await inspect(page, "phone-signing");
  await page.handIn(1, Buffer.from(signPsbt(unsigned.toString("base64")), "base64"));
  await wallet.reaches({ id: 1 }, "broadcast");

  const rule = await owner.post("rules", { type: "every", action: "approve", approvals: 2 });
  await page.losesReplyTo("**/spends/1/speed-up");
  await page.pushIn(1, "Speed up");
  await page.shows("It may have gone through.");
  await page.pushIn(1, "Speed up");
  await page.shows("Spend 2 is built.");
  const text = signPsbt((await page.saved(2)).toString("base64"));
  await page.handIn(2, `${text.replace(/.{64}/g, "$&\r\n")}\r\n`);
  await page.shows("It has 0 of 2 approvals.");
  await ann.post(`approvals/${(await sam.get("spends/2")).approvalId}/approve`);
  await page.shows(`It has 1 of 2 approvals: ${ann.email}.`);
  await page.shows("Ask 2 approvers about");
  await inspect(page, "phone-waiting");

  await owner.call("DELETE", `rules/${rule.id}`);
  await page.visit("Approvals");
  const card = (name) => page.getByRole("article").filter({ hasText: name });
  await card("Spend 2, a speed-up of spend 1,").getByText("calls it “Acme”").waitFor();
  await card("A loosening").waitFor();
  const rejects = (name) => card(name).getByRole("button", { name: "Reject" }).count();
  expect([await rejects("Spend 2"), await rejects("A loosening")]).toEqual([1, 0]);
  await inspect(page, "phone-approvals");

  await ann.post("cosigner/freeze");
  await page.visit("Overview");
  await page.shows("The workspace has been frozen since");
  await inspect(page, "phone-overview");
  await page.goto(`${world.url}/#guarded/1`);
  await page.shows("has been sent to the network and can still confirm");
  await page.shows("An admin can ask to unfreeze");
  await page.pushIn(1, "Cancel");
  await page.shows("Spend 1 is not cancelled yet. Sign spend 3");
  await inspect(page, "phone-frozen");

  // The page's own command, where there is nothing of the tower's but its address.
  world.write("signed.psbt", signPsbt((await page.saved(3)).toString("base64")));
  await page.getByText("Or use the command line").click();
  const shown = await page.getByText(/^belfry wallet submit/).textContent();
  const { apiKey } = await sam.post("keys", { name: "Laptop" });
  const args = shown.replace("<file>", "signed.psbt").split(" ").slice(1);
  const env = { BELFRY_API_KEY: apiKey, BELFRY_DB_FOLDER: tempFolder() };
  await runToEnd(args, { cwd: world.cwd, env });
  expect((await wallet.reaches({ id: 3 }, "waiting")).requester).not.toContain(owner.email);
  expect(page.faults).toEqual([]);
});

testWithChromium("a dry run keeps a token, and a held spend is dropped while frozen", async () => {
  const anvil = await anvilWithSafe();
  const world = withSafes(Object.assign(await cosigningProgram(anvil.source), { anvil }));
  const { owner, sam } = world;
  const wallet = world.handle((await owner.post("guarded-wallets", { name: "Ops", ...OWNERS })).id);
  const station = (await owner.get("gas-stations/1")).address;
  await anvil.pay(ALICE, station, ETH);
  const address = await world.mining(async () => (await owner.get(wallet.path)).address);
  const token = await anvil.token(ALICE);
  await token.call(ALICE, "transfer", address, 50n * ETH);
  await wallet.holds(50n * ETH, 1);
  const page = await phoneOf(world, sam, "guarded/1");
  const asset = page.getByLabel("Asset", { exact: true });
  await asset.selectOption(`local:${token.address}`);
  await page.submit({ To: ALICE, Amount: "20" }, "Dry run");
  await page.shows("Belfry would sign this at once.");
  expect(await asset.inputValue()).toBe(`local:${token.address}`);
  await page.push("Build it");
  const typedData = JSON.parse(await page.saved(1, "Save the typed data"));
  expect(page.questions.at(-1)).toContain("Pay 20 TST");

  await anvil.rpc("anvil_setBalance", station, "0x0");
  await page.handIn(1, `${await USER.signTypedData(typedData)}\n`);
  await wallet.reaches({ id: 1 }, "signed");
  await page.push("Freeze");
  await page.shows("This wallet has been frozen since");
  await page.shows("has not left the tower");
  await inspect(page, "phone-held");
  await page.pushIn(1, "Cancel");
  await wallet.reaches({ id: 1 }, "cancelled");
  expect(page.questions.at(-1)).toMatch(/^Drop spend 1\? It has not been sent/);
  expect(page.faults).toEqual([]);
});
