import { readFileSync } from "node:fs";
import { expect } from "vitest";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { ALICE, account, BOB, ETH, startAnvil } from "../../../testkit/anvil.ts";
import { claim, PASSWORD, signUp } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { exported, exportPath, FIRST_ADDRESSES } from "../../../testkit/exports.ts";
import { paymentAt } from "../../../testkit/keys.ts";
import { programStage } from "../../../testkit/program.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { COLD } from "../../../testkit/wallets.js";

testWithChromium("from an xpub to a cold wallet's answered alert", async () => {
  const { chain, serve } = await programStage();
  const gifts = [0, 1, 2].map((n) => chain.pay(paymentAt(COLD, `0/${n}`).script, 12_000_000n));
  for (const gift of gifts) chain.mine([gift]);
  const [run, page, hook] = await Promise.all([serve(), openPage(), started(new Hook())]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  await run.printed(/Watching regtest/);
  await page.goto(`${run.url}/#wallets`);
  await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
  const field = "Address, xpub, descriptor or export";
  await page.submit({ [field]: COLD.account.privateExtendedKey }, "Check it");
  await page.shows("It holds a private key, so it was not sent");
  await page
    .getByLabel("Or your wallet's file")
    .setInputFiles(exportPath("wrong-first-address.bsms"));
  await page.shows("first address is not its descriptor's");
  const dataTransfer = await page.evaluateHandle((text) => {
    const transfer = new DataTransfer();
    transfer.items.add(new File([text], "coldcard.json"));
    return transfer;
  }, exported("coldcard-generic.json"));
  await page.getByLabel(field).dispatchEvent("drop", { dataTransfer });
  await page.shows(FIRST_ADDRESSES["coldcard-generic.json"][0].change);
  await page.shows("A multisig that this device is part of is not watched");
  await inspect(page, "wallet-preview");
  expect((await owner.get("wallets")).wallets).toEqual([]);
  await page.getByLabel(/It is cold/).check();
  await page.submit({ [field]: COLD.origin + COLD.xpub, Label: "<i>Savings" }, "Check it");
  await page.shows(paymentAt(COLD, "1/0").address);
  await page.push("Watch it");
  await page.shows("Nobody would be told of a theft");
  await owner.post("webhooks", { url: hook.target, events: ["vault.triggered"] });
  await owner.post("webhooks/1/simulate");
  await page.shows("Guarded as cold");

  const buffer = Buffer.from(
    `Address;Name\n${paymentAt(COLD, "5/5").address};Tips\nnonsense;Oops\n`,
  );
  await page
    .getByLabel("CSV file")
    .setInputFiles({ name: "list.csv", mimeType: "text/csv", buffer });
  await page.push("Preview");
  await page.push("Import");
  await page.shows("Added 1 wallet");
  await page.shows("Row 3: address: it is neither");
  await page.getByRole("link", { name: "Tips" }).waitFor();
  await inspect(page, "wallets");

  chain.broadcast(chain.spend(outpoint(gifts[0].txid, 0)));
  await page.getByRole("link", { name: "<i>Savings" }).click();
  await page.getByRole("img", { name: /at most 0.36 BTC/ }).waitFor();
  await page.shows("Being spent");
  await page.submit({ "Alert above, in BTC": "0.25" }, "Save");
  await page.shows("Now 0.25.");
  await page.getByLabel("BIP 329 file").setInputFiles({
    name: "labels.jsonl",
    mimeType: "application/jsonl",
    buffer: Buffer.from(JSON.stringify({ type: "tx", ref: gifts[1].txid, label: "<b>Bonus" })),
  });
  await page.push("Import labels");
  await page.shows("Stored 1 label.");
  await page.shows("<b>Bonus");
  await page.shows(paymentAt(COLD, "1/0").address);
  await inspect(page, "wallet");
  const [download] = await Promise.all([page.waitForEvent("download"), page.push("Export as CSV")]);
  expect(
    readFileSync(await download.path(), "utf8")
      .trim()
      .split("\n"),
  ).toHaveLength(5);
  await page.setViewportSize({ width: 375, height: 700 });
  await inspect(page, "wallet-phone");

  await page.visit("Overview");
  await page.getByRole("heading", { name: "A cold wallet is being spent" }).waitFor();
  await page.getByRole("button", { name: "Acknowledge" }).waitFor();
  await inspect(page, "cold-alert");
  await page.push("Acknowledge");
  await page.shows("A wallet was spent this week");
  expect(page.faults).toEqual([]);
});

testWithChromium(
  "someone who signed up sees their tokens and their usage, and pays for a plan",
  async () => {
    const [{ base, serve }, anvil, page] = await Promise.all([
      programStage(),
      startAnvil(),
      openPage(),
    ]);
    const usdc = await anvil.token(BOB, "<b>USDC");
    const billing = [
      "--billing-address",
      account("11"),
      "--billing-usdc",
      usdc.address,
      "--billing-confirmations",
      "1",
    ];
    const run = await serve([...base, "--source", anvil.source, "--open-signup", ...billing]);
    const alice = await signUp(run, "alice");
    await alice.post("wallets", { address: ALICE, label: "Agent" });
    await anvil.pay(BOB, ALICE, 12n * ETH);
    await anvil.pay(ALICE, BOB, 300n * ETH);
    await usdc.call(BOB, "transfer", ALICE, ETH / 4n);
    await page.goto(`${run.url}/#wallets/${ALICE}`);
    await page.submit({ Email: alice.email, Password: PASSWORD }, "Sign in");
    await page.shows("+0.25 <b>USDC");
    await page.shows("It moved 12 ETH, which is more than 10 ETH.");
    await page.getByRole("img", { name: /at most 1012 ETH/ }).waitFor();
    await inspect(page, "wallet-evm");

    await page.visit("Plan and usage");
    await page.shows("You are on the free plan");
    await page.shows("1 of 3");
    await page.shows("0 of 100");
    await page.push("Get a quote");
    const amount = await page.locator(".copyable code").first().textContent();
    await inspect(page, "plan");
    await usdc.call(BOB, "transfer", account("11"), BigInt(amount.replace(".", "")));
    await page.shows("You are on the developer plan");
    expect(page.faults).toEqual([]);
  },
);

testWithChromium("an import is previewed and corrected, and asks before it un-guards", async () => {
  const { serve } = await programStage();
  const [run, page] = await Promise.all([serve(), openPage()]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  const [savings, tips] = ["0/0", "0/1"].map((path) => paymentAt(COLD, path).address);
  await owner.post("wallets", { address: savings, label: "Savings", cold: true });
  const coldByLabel = async () =>
    Object.fromEntries((await owner.get("wallets")).wallets.map((one) => [one.label, one.cold]));
  await page.goto(`${run.url}/#wallets`);
  await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
  async function preview() {
    const buffer = Buffer.from(
      `Name,Address,Offline,Team\nSavings,${savings},no,Ops\nTips,${tips},yes,Ops\nOops,nonsense,,`,
    );
    await page
      .getByLabel("CSV file")
      .setInputFiles({ name: "a.csv", mimeType: "text/csv", buffer });
    await page.push("Preview");
    await page.shows('Column C ("Offline") is ignored');
    await page.getByLabel("Column C: Offline").selectOption("cold");
    await page.shows("Would no longer be cold");
  }

  const buffer = Buffer.from(`Name,Address\nSavings,${COLD.account.privateExtendedKey}`);
  await page.getByLabel("CSV file").setInputFiles({ name: "a.csv", mimeType: "text/csv", buffer });
  await page.push("Preview");
  await page.shows("It holds a private key, so it was not sent");

  await preview();
  await inspect(page, "import-preview");
  await page.setViewportSize({ width: 390, height: 700 });
  await inspect(page, "import-preview-phone");
  page.agrees = false;
  await Promise.all([page.waitForEvent("dialog"), page.push("Import, and turn cold off")]);
  expect(page.questions).toEqual([expect.stringMatching(/Stop guarding 1 wallet.*Savings/)]);
  expect(await coldByLabel()).toEqual({ Savings: true });

  await page.push("Import, and keep them cold");
  await page.shows("it stays cold");
  expect(await coldByLabel()).toEqual({ Savings: true, Tips: true });

  page.agrees = true;
  await preview();
  await page.push("Import, and turn cold off");
  await page.shows("Added 0 wallets");
  expect(await coldByLabel()).toEqual({ Savings: false, Tips: true });
  expect(page.faults).toEqual([]);
});
