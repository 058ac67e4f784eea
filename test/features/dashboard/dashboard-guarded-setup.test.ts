import { readFileSync } from "node:fs";
import { expect } from "vitest";
import { PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { exportOf } from "../../../src/features/cosigner/wallet-export.ts";
import { PASSWORD, signUp } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { exported, exportPath } from "../../../testkit/exports.ts";
import * as bitcoin from "../../../testkit/guarded.ts";
import { anvilWithSafe, BACKUP, safeCall, THIRD, USER } from "../../../testkit/safe.ts";
import { started } from "../../../testkit/stage.ts";
import { cosigningProgram } from "../../../testkit/wallet-commands.ts";

/** The owner's phone, on the list of guarded wallets. `sent` is all that it has told the tower. */
async function phoneOn(...more) {
  const esplora = await started(new PracticeEsplora(new PracticeChain()));
  const world = await cosigningProgram(`regtest=esplora:${esplora.url}`, more);
  const page = await openPage({ viewport: { width: 390, height: 800 } });
  const sent = [];
  page.on("request", (request) => sent.push(request.postData()));
  await page.goto(`${world.url}/#guarded`);
  await page.submit({ Email: world.owner.email, Password: PASSWORD }, "Sign in");
  return { world, page, sent };
}

testWithChromium("a wallet is made from devices' files, and exported for them", async () => {
  const { world, page, sent } = await phoneOn();
  const holds = (label, text) =>
    world.until(async () => (await page.getByLabel(label, { exact: true }).inputValue()) === text);
  const picker = page.getByLabel("Your key, from a file");
  const choose = (name, buffer) => picker.setInputFiles({ name, mimeType: "text/plain", buffer });
  const xprv = bitcoin.USER.master.privateExtendedKey;
  await choose("user.key", Buffer.from(`\ufeff${xprv}`, "utf16le"));
  await page.shows("user.key: It holds a private key, so it was not sent.");
  await choose("wallet.dat", Buffer.from("SQLite format 3\0"));
  await page.shows("wallet.dat is not a device's export");
  await page.submit({ Name: "Devices", "Your key": xprv, "Backup key": "none" }, "Make it");
  await page.shows("Your key: It holds a private key, so it was not sent.");
  expect(sent.join()).not.toContain(xprv);

  await picker.setInputFiles(exportPath("coldcard-generic.json"));
  await holds("Your key", exported("coldcard-generic.json"));
  async function drop(name) {
    const dataTransfer = await page.evaluateHandle(
      ([name, text]) => {
        const transfer = new DataTransfer();
        transfer.items.add(new File([text], name));
        return transfer;
      },
      [name, exported(name)],
    );
    await page.getByLabel("Backup key", { exact: true }).dispatchEvent("drop", { dataTransfer });
    await holds("Backup key", exported(name));
  }
  await drop("coldcard-multisig.txt");
  await page.push("Make it");
  await page.shows("Backup key: it has to be one key");
  await inspect(page, "phone-device-files");
  expect(await page.getByText("Adopt a Safe").count()).toBe(0);
  await drop("coldcard-key.json");
  await page.push("Make it");
  await page.getByRole("heading", { name: "Export" }).waitFor();
  const sheet = await world.owner.get("guarded-wallets/1/recovery-sheet");
  expect([sheet.keys.user, sheet.keys.backup].map((key) => key.split("]")[0])).toEqual([
    "[df3637e4/48h/1h/0h/2h",
    "[64998540/48h/1h/0h/2h",
  ]);

  for (const [format, button] of Object.entries({
    descriptor: "Descriptor",
    bsms: "BSMS record",
    coldcard: "Coldcard",
    core: "Bitcoin Core",
    electrum: "Electrum",
  })) {
    const [file] = await Promise.all([page.waitForEvent("download"), page.push(button)]);
    const content = readFileSync(await file.path(), "utf8");
    expect({ name: file.suggestedFilename(), content }).toEqual(await exportOf(sheet, format));
  }
  await page.getByText("The three public keys").click();
  await page.shows(sheet.keys.user);
  await inspect(page, "phone-export");
  await bitcoin.guardBitcoin(world);
  await page.goto(`${world.url}/#guarded/2`);
  await page.shows("which no other wallet's file can describe in full");
  expect(page.faults).toEqual([]);
});

testWithChromium("the page gives Belfry's address, and leads through adopting a Safe", async () => {
  const anvil = await anvilWithSafe();
  const { world, page, sent } = await phoneOn("--source", anvil.source);
  const safe = await anvil.newSafe([USER.address, BACKUP.address, THIRD.address]);
  await page.push("Get an address");
  const belfry = await page.getByText(/^0x[0-9a-f]{40}$/).textContent();
  await page.reload();
  await page.shows(belfry);
  const fields = {
    "Name of the Safe": "Operations",
    "Address of the Safe": safe,
    "Your address": USER.address,
    "Backup address": BACKUP.address,
  };
  await page.submit({ ...fields, "Your address": USER.secret }, "Adopt it");
  await page.shows("Your address: It looks like a private key, so it was not sent.");
  expect(sent.join()).not.toContain(USER.secret);
  await page.submit(fields, "Adopt it");
  await page.shows(`Address of the Safe: its third owner, ${THIRD.address}, is not Belfry.`);
  await page.getByLabel("Network", { exact: true }).selectOption("local");
  await page.shows("Belfry deploys a new Safe there.");
  expect(await page.getByLabel("Layout").count()).toBe(0);
  await inspect(page, "phone-adopting");

  const swap = safeCall("swapOwner", BACKUP.address, THIRD.address, belfry);
  await anvil.execute(safe, { to: safe, data: swap });
  await page.push("Adopt it");
  await page.getByRole("heading", { name: "Operations" }).waitFor();
  expect(await world.owner.get("guarded-wallets/1")).toMatchObject({
    state: "ready",
    address: safe,
    keys: { belfry },
  });
  expect((await world.owner.call("GET", "guarded-wallets/1/export")).body.error).toMatch(/a Safe/);

  const next = await world.command("safe-owner");
  expect((await world.owner.get("cosigner/keys")).keys).toMatchObject([{ address: next }]);
  const stranger = await signUp(world, "stranger");
  expect((await stranger.get("cosigner/keys")).keys).toEqual([]);
  expect(page.faults).toEqual([]);
});
