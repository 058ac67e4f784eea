import { createBase58check } from "@scure/base";
import { crypto } from "bitcoinjs-lib";
import { expect } from "vitest";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { exported } from "../../../testkit/exports.ts";
import { programStage } from "../../../testkit/program.ts";
import { COLD } from "../../../testkit/wallets.js";

const FIELD = "Address, xpub, descriptor or export";

const wif = (version, ...suffix) =>
  createBase58check(crypto.sha256).encode(Buffer.of(version, ...COLD.master.privateKey, ...suffix));

testWithChromium("a private key of any form stays in the browser, and a backup goes", async () => {
  const { serve } = await programStage();
  const [run, page] = await Promise.all([
    serve(),
    openPage({ viewport: { width: 390, height: 667 } }),
  ]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  await page.goto(`${run.url}/#wallets`);
  await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
  const sent = [];
  page.on("request", (request) => request.url().endsWith("/preview") && sent.push(request));

  const [key, xprv] = [wif(0xef, 1), COLD.account.privateExtendedKey];
  for (const secret of [
    ...[key, wif(0xef), wif(0x80, 1), wif(0x80)],
    `wpkh(${key})`,
    `p2wpkh:${key}`,
    `${key.slice(0, 30)}\r\n${key.slice(30)}`,
    `${xprv.slice(0, 76)}\n${xprv.slice(76)}`,
    JSON.stringify({ keystore: { keypairs: { [COLD.pubkey]: `p2wpkh:${key}` } } }),
    JSON.stringify({ key: `${xprv}/84h/1h/0h/0` }),
  ]) {
    // The other warning in between shows that each one is new.
    await page.submit({ [FIELD]: `${"abandon ".repeat(11)}about` }, "Check it");
    await page.shows("It looks like seed words, so it was not sent");
    await page.submit({ [FIELD]: secret }, "Check it");
    await page.shows("It holds a private key, so it was not sent");
  }
  await inspect(page, "wallet-private-key");
  expect(sent).toEqual([]);

  const psbts = [`cHNidP8${"A".repeat(80)}/K${"x".repeat(51)}+AAAA==`];
  const backup = { ...JSON.parse(exported("liana-backup.json")), psbts };
  await page.submit({ [FIELD]: JSON.stringify(backup), Label: "Liana" }, "Check it");
  await eventually(() => sent.length === 1);
});
