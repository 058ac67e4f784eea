import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expand, networks } from "@bitcoinerlab/descriptors-scure";
import { Psbt } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { sheetOf } from "../../../src/features/cosigner/recovery-sheet.ts";
import { EXPORT_FORMATS, exportOf } from "../../../src/features/cosigner/wallet-export.ts";
import { readExport } from "../../../src/lib/bitcoin/exports/index.ts";
import * as guarded from "../../../testkit/guarded.ts";
import { runToEnd } from "../../../testkit/program.ts";
import { tempFolder } from "../../../testkit/stage.ts";
import { wallet as keysOf } from "../../../testkit/wallets.js";

const { BACKUP, guardBitcoin, guardedTower, OTHER, scriptOf, to, USER } = guarded;

function sheetWith(signers, { terms = {}, ...more } = {}) {
  const [user, backup, belfry] = signers.map(({ origin, xpub }) => origin + xpub);
  const whole = { kind: "bitcoin", layout: "standard", keys: { user, backup, belfry }, ...terms };
  return sheetOf({ id: 7, name: "Treasury", network: "regtest", terms: whole, ...more });
}

/** `belfry wallet export`, with no tower, in a folder that has the sheet and some keys. */
function exporter(sheet) {
  const cwd = tempFolder();
  writeFileSync(join(cwd, "sheet"), JSON.stringify(sheet));
  for (const [name, { master }] of Object.entries({ user: USER, backup: BACKUP, other: OTHER }))
    writeFileSync(join(cwd, name), master.privateExtendedKey);
  const run = (words) =>
    runToEnd(["wallet", "export", "--sheet", "sheet", ...words.split(" ")], { cwd });
  return { cwd, run };
}

test("every export, of the API and of the command alike, reads back to the wallet's addresses", async () => {
  const world = await guardedTower([]);
  const wallet = await guardBitcoin(world, "Family savings", { layout: "standard" });
  const receiving = scriptOf(await wallet.address());
  await world.fund([500_000n], wallet);
  const change = Psbt.fromBase64((await wallet.build(to(100_000))).psbt).txOutputs[1].script;
  const { run } = exporter(await world.owner.get(`${wallet.path}/recovery-sheet`));
  const firstScript = ({ descriptor }) =>
    Buffer.from(expand({ descriptor, index: 0, network: networks.regtest }).payment.output);

  for (const format of EXPORT_FORMATS) {
    const url = `${world.url}/api/${wallet.path}/export?format=${format}`;
    const reply = await fetch(url, { headers: world.owner.headers });
    const text = await reply.text();
    expect(reply.headers.get("content-disposition")).toMatch(/^attachment; filename="wallet-2\b/);
    const { accounts, notes } = readExport(text);
    expect([accounts.map(({ branches }) => branches.map(firstScript)), notes], format).toEqual([
      [[receiving, Buffer.from(change)]],
      [],
    ]);
    expect(await run(`--format ${format}`)).toMatchObject({ code: 0, stdout: text });
  }
  expect(await world.owner.call("GET", `${wallet.path}/export?format=ledger`)).toMatchObject({
    status: 400,
    body: { error: expect.stringMatching(/^format: .*coldcard/) },
  });
  for (const format of EXPORT_FORMATS) {
    const refused = await world.owner.call("GET", `${world.wallet.path}/export?format=${format}`);
    expect([refused.status, refused.body.error]).toEqual([409, expect.stringMatching(/BitGo's/)]);
  }
});

test("a BSMS record has BIP 129's four lines, and no line break after them", async () => {
  const { content } = await exportOf(sheetWith([USER, BACKUP, OTHER]), "bsms");
  const key = String.raw`\[\w{8}/84'/1'/0'\]tpub\w{107}/\*\*`;
  expect(content.split("\n")).toEqual([
    "BSMS 1.0",
    expect.stringMatching(`^wsh\\(sortedmulti\\(2,${key},${key},${key}\\)\\)$`),
    "/0/*,/1/*",
    expect.stringMatching(/^bcrt1q\w{58}$/),
  ]);
});

test.each([
  ["Trésor #1: Zoë's", "Tresor 1 Zoe s"],
  ["A name of more than twenty characters", "A name of more than"],
  ["金庫", "Belfry 7"],
  ["x\nPolicy: 1 of 3", "x Policy 1 of 3"],
])("a Coldcard gets %j as a name that it takes, and each key's own path", async (name, taken) => {
  const master = { origin: "", xpub: OTHER.master.publicExtendedKey };
  const { content } = await exportOf(sheetWith([USER, master, BACKUP], { name }), "coldcard");
  const line = ({ origin }, xpub) => `${origin.slice(1, 9).toUpperCase()}: ${xpub}`;
  expect(content.split("\n").filter(Boolean)).toEqual([
    ...[`Name: ${taken}`, "Policy: 2 of 3", "Format: P2WSH"],
    ...["Derivation: m/84'/1'/0'", line(USER, USER.xpub)],
    ...["Derivation: m", line(OTHER, master.xpub)],
    ...["Derivation: m/84'/1'/0'", line(BACKUP, BACKUP.xpub)],
  ]);
});

test("on mainnet, Electrum's keys are Zpub and Zprv, and the record's address is mainnet's", async () => {
  const versions = { private: 0x0488ade4, public: 0x0488b21e };
  const signers = ["a", "b", "c"].map((seed) => keysOf(seed, versions));
  const sheet = sheetWith(signers, { network: "bitcoin" });
  const { content } = await exportOf(sheet, "electrum", { user: signers[0].account });
  expect(JSON.parse(content)).toMatchObject({
    "x1/": { xpub: expect.stringMatching(/^Zpub/), xprv: expect.stringMatching(/^Zprv/) },
    "x2/": { xpub: expect.stringMatching(/^Zpub/), xprv: null },
  });
  expect(readExport((await exportOf(sheet, "bsms")).content).likelyNetworks).toEqual(["bitcoin"]);
});

test("a private key goes only into a new file that others cannot read", async () => {
  const { cwd, run } = exporter(sheetWith([USER, BACKUP, OTHER]));
  const written = await run("--format core --key user --key backup --out both");
  expect(written).toMatchObject({ code: 0, stdout: "" });
  expect(written.stderr).toContain("can spend without Belfry");
  expect(statSync(join(cwd, "both")).mode & 0o077).toBe(0);
  const content = readFileSync(join(cwd, "both"), "utf8");
  for (const { origin, account, master } of [USER, BACKUP]) {
    expect(content).toContain(origin + account.privateExtendedKey);
    expect(content).not.toContain(master.privateExtendedKey);
  }
  for (const [words, cause] of [
    ["--format core --key user", "give --out too"],
    ["--format bsms --key user --out x", "only for --format core or electrum"],
    ["--format core --key other --out x", "neither the user's key nor the backup key"],
    ["--format core --key user --key user --out x", "Two of the files hold the user key"],
    ["--format core --out both", "is not overwritten"],
    ["--format ledger", "must be one of descriptor, bsms"],
  ]) {
    const refused = { code: 1, stdout: "", stderr: expect.stringContaining(cause) };
    expect(await run(words), words).toMatchObject(refused);
  }
});

test.each([
  [{ layout: undefined }, "No descriptor covers its p2tr addresses"],
  [{ kind: "safe", chainId: 1, address: `0x${"11".repeat(20)}` }, "is a Safe"],
])("the command refuses a wallet that no format describes (%#)", async (terms, cause) => {
  const { run } = exporter(sheetWith([USER, BACKUP, OTHER], { terms }));
  const refused = { code: 1, stdout: "", stderr: expect.stringContaining(cause) };
  expect(await run("--format core")).toMatchObject(refused);
});
