import { readFileSync } from "node:fs";
import { strToU8, zipSync } from "fflate";
import { expect, test } from "vitest";
import { readWatchList } from "../../../src/features/wallets/csv/watch-list.ts";
import { ALICE, account, BOB, startAnvil, testWithAnvil } from "../../../testkit/anvil.ts";
import { claim, invite, signUp } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { paymentAt } from "../../../testkit/keys.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD } from "../../../testkit/wallets.js";

const [ONE, TWO, THREE, FOUR] = [0, 1, 2, 3].map((n) => paymentAt(COLD, `0/${n}`).address);
const sample = (name) => readFileSync(`test/fixtures/watch-lists/${name}`);
const read = (file, columns) => readWatchList({ bytes: Buffer.from(file), columns });
const send = (client, file, query = "") => client.post(`wallets/import${query}`, Buffer.from(file));
const saying = (text) => expect.stringContaining(text);

async function watched(client) {
  const { wallets } = await client.get("wallets");
  return wallets.map(({ label, cold }) => `${label}: ${cold ? "cold" : "hot"}`).sort();
}

/** The owner of a tower on regtest and one EVM chain. */
async function ownerOn(name, chainId) {
  const clock = new TestClock();
  const { url } = await startAnvil(clock, chainId);
  const sources = ({ esplora }) => [`regtest=esplora:${esplora.url}`, `${name}=evm:${url}`];
  return claim(await startTower({ clock, sources, settled: false }));
}

/** A cell is a text, or `{ xml }` for what follows its address in its tag. */
function workbook(sheets, extra = "") {
  const cellOf = (cell, place) =>
    `<c r="${place}"${cell.xml ?? ` t="inlineStr"><is><t>${cell}</t></is>`}</c>`;
  const rowOf = (cells, n) =>
    `<row r="${n + 1}">${cells.map((cell, m) => cellOf(cell, "ABCDEF"[m] + (n + 1))).join("")}</row>`;
  const each = (write) => Object.keys(sheets).map(write).join("");
  const kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
  const files = {
    "xl/workbook.xml": `<workbook xmlns:r="${kinds}"><sheets>${each((name, n) => `<sheet name="${name}" sheetId="${n + 1}" r:id="r${n}"/>`)}</sheets></workbook>`,
    "xl/_rels/workbook.xml.rels": `<Relationships>${each((_, n) => `<Relationship Id="r${n}" Type="${kinds}/worksheet" Target="worksheets/${n}.xml"/>`)}</Relationships>`,
  };
  for (const [n, rows] of Object.values(sheets).entries()) {
    files[`xl/worksheets/${n}.xml`] =
      `<worksheet><sheetData>${rows.map(rowOf).join("")}${extra}</sheetData></worksheet>`;
  }
  return zip(files);
}

function zip(files) {
  const entries = Object.entries(files).map(([path, text]) => [path, strToU8(text)]);
  return Buffer.from(zipSync(Object.fromEntries(entries), { level: 1 }));
}

testWithAnvil("each sample gives its wallets, as its preview foretold", async () => {
  const owner = await ownerOn("base", 8453);
  const all = [];
  for (const [name, wallets, remarks] of [
    ["two-address-columns.csv", ["Alice", "Alice", "Bob", "Bob"].map((one) => `Two ${one}: cold`)],
    ["hot-cold-column.csv", ["HC cold: cold", "HC hot: hot"]],
    ["german.csv", ["DE Tresor: cold", "DE zwei: cold"]],
    ["no-header.csv", ["NH cold: cold", "NH cold2: cold"]],
    [
      "email-column.csv",
      ["Em Alice: cold"],
      { ignored: [{ column: "B", heading: "Email address", message: saying("is ignored") }] },
    ],
    [
      "chain-names-and-ticks.csv",
      ["N base: cold", "N tick: cold", "N blank: hot"],
      {
        errors: [
          { row: 2, error: saying('"Ethereum" is a chain that this tower does not follow') },
        ],
      },
    ],
    [
      "workbook.xlsx",
      ["U Müller, “safe” €: cold", "U treasury: hot", "U desc: cold"],
      {
        errors: [{ row: 8, error: "address: is missing" }],
        ignored: [{ column: "F", heading: "Notes", message: saying("is ignored") }],
      },
    ],
  ]) {
    const expected = { added: wallets.length, existing: 0, errors: [], ...remarks };
    const preview = await send(owner, sample(name), "?preview=true");
    expect(preview, name).toMatchObject({ ...expected, preview: true });
    expect(await watched(owner), name).toEqual(all);
    expect(await send(owner, sample(name)), name).toEqual(expected);
    all.push(...wallets);
    expect(await watched(owner), name).toEqual(all.sort());
  }
});

test.each([
  ["French", `Nom;Adresse;Réseau;Stockage à froid\nA;${ONE};regtest;oui`],
  ["Spanish", `Nombre,Dirección,Red,Frío\nA,${ONE},regtest,Sí`],
  ["Russian", `Название;Адрес;Холодный\nA;${ONE};да`],
  ["Chinese", `名称,地址,冷钱包\nA,${ONE},是`],
  ["an unknown language", `Nimi,Osoite,Laji\nA,${ONE},cold`],
  ["a type column", `Name,Type,Address\nA,Cold storage,${ONE}`],
  ["a type column beside a cold one", `Name,Type,Address,Cold\nA,Hot,${ONE},✔️`],
  ["a column that asks if it is hot", `Name,Address,Hot wallet?\nA,${ONE},no`],
  ["is_cold", `name,address,is_cold\nA,${ONE},TRUE`],
  ["a postal address", `Name,Address,BTC,Cold\nA,1 Main Street,${ONE},☑`],
  ["a token's contract", `Name,Token address,Holder,Cold\nA,${BOB},${ONE},x`],
  ["a transaction's hash", `Name,Funding,Wallet,Cold\nA,0x${"ab".repeat(32)},${ONE},1`],
  ["a chain's name before the wallet's", `Chain name,Name,Address,Cold\nregtest,A,${ONE},y`],
  ["no header, and the label first", `A,${ONE},Cold`],
  ["no header, and the columns reversed", `yes,regtest,A,${ONE}`],
  ["a Markdown fence and a full stop", `\`\`\`csv\nName,Address,Kalt\nA,${ONE},ja.\n\`\`\`\n`],
  ["a placeholder for a second address", `Name,BTC,ETH address,Cold\nA,${ONE},n/a,yes`],
])("finds the cold wallet in a list with %s", async (_, file) => {
  expect((await read(file)).wallets).toMatchObject([{ address: ONE, label: "A", cold: true }]);
});

test("without a header, a label that mentions cold is still a label", async () => {
  expect((await read(`yes,regtest,My cold one,${ONE}`)).wallets).toEqual([
    { row: 1, address: ONE, label: "My cold one", network: "regtest", cold: true },
  ]);
});

test("each of several addresses gets the settings that are meant for it", async () => {
  const marks = async (file) =>
    (await read(file)).wallets.map(({ address, cold, network }) => [address, cold ?? network]);
  const mixed = [
    [ONE, true],
    [ALICE, false],
  ];
  expect(await marks(`BTC,BTC cold,ETH,ETH cold\n${ONE},yes,${ALICE},no`)).toEqual(mixed);
  expect(await marks(`Cold wallet,Hot wallet\n${ONE},${TWO}`)).toEqual([
    [ONE, true],
    [TWO, undefined],
  ]);
  expect(await marks(`Addresses,Chain\n"${ONE}\n${ALICE}",Base`)).toEqual([
    [ONE, undefined],
    [ALICE, "Base"],
  ]);
});

test("what is not read is named, and no secret is repeated", async () => {
  const list = await read(
    `Cold wallets of ${BOB}\nName,Address,Notes,Offline\nA,${ONE},was ${TWO},yes`,
  );
  expect(list.ignored.map(({ message }) => message)).toEqual([
    'Column C ("Notes") is ignored. It has an address in 1 row',
    'Column D ("Offline") is ignored',
  ]);
  expect(list.warnings).toEqual([
    { row: 1, warning: saying("taken for a title") },
    { warning: saying("A title says cold") },
  ]);
  expect((await read(`Address,Hot/Cold\n${ONE},yes\n${TWO},Cold`)).wallets).toEqual([
    { row: 2, address: ONE, warning: saying("neither cold nor hot") },
    { row: 3, address: TWO, cold: true },
  ]);
  const seed = `${"abandon ".repeat(11)}about`;
  expect(JSON.stringify(await read(`Address,Name,${seed}\n${ONE},A,b`))).not.toContain("abandon");
});

test("a correction takes a column's place, and a wrong one is refused", async () => {
  const owner = await claim(await startTower());
  const file = `Name,Address,Notes,Offline,Team\nA,${ONE},${TWO},yes,Ops`;
  const query = "?columns=C:address,D:cold,e:label";
  const { columns } = await send(owner, file, `${query}&preview=true`);
  expect(columns.map(({ use }) => use)).toEqual(["ignore", "address", "address", "cold", "label"]);
  expect(await send(owner, file, query)).toMatchObject({ added: 2, ignored: [{ column: "A" }] });
  expect(await watched(owner)).toEqual(["Ops: cold", "Ops: cold"]);
  expect((await send(owner, `Address,Name\n${THREE},${FOUR}`)).warnings).toEqual([
    { row: 2, warning: saying("another address") },
  ]);
  for (const [wrong, cause] of [
    ["columns=Z:cold", "no column Z"],
    ["columns=B:colt", "write it as"],
    ["columns=A:label,E:label", "A and E are both"],
    ["preview=perhaps", "true or false"],
  ]) {
    await expect(send(owner, file, `?${wrong}`)).rejects.toThrow(cause);
  }
});

test("a wallet is un-guarded only by a column headed cold, or when asked, and never unsaid", async () => {
  const owner = await claim(await startTower());
  const [guessed, plain] = [`Address,Type\n${ONE},Hot`, `Address,Cold\n${ONE},no`];
  for (const [file, query, staysCold] of [
    [guessed, "", true],
    [`${ONE},Savings,no`, "", true],
    [plain, "?unguard=false", true],
    [plain, "", false],
    [guessed, "?unguard=true", false],
  ]) {
    await owner.post("wallets", { address: ONE, label: "Savings", cold: true });
    const { warnings, unguarded } = await send(owner, file, query);
    expect(await watched(owner)).toEqual([`Savings: ${staysCold ? "cold" : "hot"}`]);
    expect({ warnings, unguarded }).toMatchObject(
      staysCold
        ? { warnings: [{ warning: saying("it stays cold") }], unguarded: undefined }
        : { warnings: undefined, unguarded: [{ row: 2, id: ONE }] },
    );
  }
});

test("a preview shows each change, and foresees what the plan and the role refuse", async () => {
  const world = await startTower({ openSignup: true });
  await claim(world);
  const alice = await signUp(world, "alice");
  const spender = await invite(alice, await signUp(world, "bob"), "spender");
  await send(alice, `address,label,cold\n${ONE},One,yes\n${TWO},Two,no`);
  const file = `address,label,cold\n${ONE},,no\n${TWO},Deux,yes\n${THREE},,\n${FOUR},,`;
  const preview = await send(spender, file, "?preview=true");
  expect(preview.wallets).toMatchObject([
    {
      id: TWO,
      action: "change",
      before: { label: "Two", cold: false },
      after: { label: "Deux", cold: true },
    },
    { id: THREE, action: "add", before: null, network: "regtest" },
  ]);
  const errors = [
    { row: 2, error: saying("Only an admin") },
    { row: 5, error: saying("Wallet limit reached") },
  ];
  expect(preview).toMatchObject({ added: 1, existing: 1, errors });
  expect(await send(spender, file)).toEqual({ added: 1, existing: 1, errors });
});

testWithAnvil("chains go by their usual names, whatever the operator called them", async () => {
  const owner = await ownerOn("l1", 1);
  const evm = ["Ethereum", "ETH", "Mainnet", "Ethereum Mainnet", "1", "L1", "ETH / Polygon"];
  const rows = [
    ...[...evm, "Base", "BTC"].map((chain, n) => `${account(`6${n}`)},${chain}`),
    `${ONE},BTC\n${TWO},Bitcoin Regtest\n${THREE},Mainnet`,
  ];
  expect(await send(owner, `Address,Chain\n${rows.join("\n")}`)).toEqual({
    added: evm.length + 2,
    existing: 0,
    errors: [
      { row: 9, error: saying('"Base" is a chain that this tower does not follow') },
      { row: 10, error: saying("it names Bitcoin") },
      { row: 13, error: saying("can only be on") },
    ],
    warnings: [{ row: 8, warning: saying('"Polygon" is a chain') }],
  });
});

test("every sheet of a workbook is read or named, and so is a cell in error", async () => {
  const [tick, lost] = [{ xml: ' t="b"><v>1</v>' }, { xml: ' t="e"><v>#REF!</v>' }];
  const book = workbook({
    Readme: [["Ask Alice"]],
    Bitcoin: [
      ["Address", "Cold"],
      [ONE, tick],
      [TWO, lost],
      [THREE, { xml: "><f>B2</f><v></v>" }],
    ],
    Ether: [[ALICE, "Agent"]],
  });
  expect(await read(book, { "3.B": "ignore" })).toMatchObject({
    wallets: [
      { sheet: "Bitcoin", row: 2, address: ONE, cold: true },
      { sheet: "Bitcoin", row: 3, fault: "cold: must be true or false" },
      { sheet: "Bitcoin", row: 4, address: THREE },
      { sheet: "Ether", row: 1, address: ALICE },
    ],
    ignored: [{ sheet: "Readme" }, { sheet: "Ether", column: "3.B" }],
    warnings: [{ warning: saying("without a result") }],
  });
});

test("a workbook that would swell, or of another format, is refused with advice", async () => {
  const owner = await claim(await startTower());
  const list = { List: [[ONE], [TWO]] };
  const bomb = workbook(list, " ".repeat(33 * 2 ** 20));
  // Its directory understates the last file's size, so that file is cut short after its first row.
  const liar = Buffer.from(bomb);
  liar.writeUInt32LE(140, liar.lastIndexOf("PK\x01\x02") + 24);
  for (const [file, status, cause] of [
    [bomb, 413, "over 32 MB when unzipped"],
    [liar, 400, "damaged workbook"],
    [workbook(list, '<row r="999999"><c r="XFD999999"><v>1</v></c></row>'), 413, "spans more"],
    [workbook(list, '<row r="1e12"/>'), 413, "spans more"],
    [sample("workbook.xlsx").subarray(0, 3000), 400, "damaged workbook"],
    [Buffer.from("d0cf11e0a1b11ae1", "hex"), 400, "(.xls)"],
    [zip({ "content.xml": "" }), 400, "(.ods)"],
    [zip({ "Index/Document.iwa": "" }), 400, "Numbers"],
  ]) {
    const reply = await owner.call("POST", "wallets/import", file);
    expect([reply.status, reply.body.error]).toEqual([status, saying(cause)]);
    expect(reply.body.error).toContain("as CSV");
  }
});
