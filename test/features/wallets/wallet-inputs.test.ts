import { readFileSync } from "node:fs";
import { sha256 } from "@noble/hashes/sha2.js";
import { createBase58check } from "@scure/base";
import { parse } from "csv-parse/sync";
import fc from "fast-check";
import { formatUnits, getAddress, parseUnits } from "viem";
import { expect, test } from "vitest";
import { Secret } from "../../../src/core/store/secret.ts";
import { firstScripts } from "../../../src/features/wallets/bitcoin/scripts.ts";
import { cellOf } from "../../../src/features/wallets/csv/export.ts";
import { readWatchList } from "../../../src/features/wallets/csv/watch-list.ts";
import { readWallet } from "../../../src/features/wallets/reading.ts";
import { fromUnits, toUnits } from "../../../src/lib/amounts.ts";
import { NETWORK_NAMES } from "../../../src/lib/bitcoin/networks.ts";
import { addressProblem, checksummed } from "../../../src/lib/evm/addresses.ts";
import { ALICE, BOB, testWithAnvil, towerOnAnvil } from "../../../testkit/anvil.ts";
import { claim } from "../../../testkit/api.ts";
import { paymentAt } from "../../../testkit/keys.ts";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD, HOT } from "../../../testkit/wallets.js";

const SEED = { seed: 8, numRuns: 300 };
const PARTS = {
  secret: new Secret(Buffer.alloc(32)),
  networks: [...NETWORK_NAMES],
  evmClients: [],
};
const vectors = (name) => JSON.parse(readFileSync(`${DATA}/vectors/${name}.json`, "utf8"));
const base58 = createBase58check(sha256);
const renamed = (key, version) =>
  base58.encode(Buffer.concat([Buffer.from(version, "hex"), base58.decode(key).subarray(4)]));

async function scriptsOf(given, network, gap = 1) {
  const slots = await firstScripts(await readWallet(PARTS, given, network), gap);
  return slots.map(({ script }) => script.toString("hex"));
}

testWithData(
  "every address of Bitcoin Core's vectors gives its script, and no invalid one passes",
  async () => {
    const valid = vectors("key_io_valid");
    expect(valid).toHaveLength(54);
    for (const [address, script, { chain, tryCaseFlip }] of valid) {
      const network = chain === "main" ? "bitcoin" : chain;
      expect(await scriptsOf(address, network), address).toEqual([script]);
      const upper = scriptsOf(address.toUpperCase(), network).catch(() => "refused");
      expect(await upper, address).toEqual(tryCaseFlip ? [script] : "refused");
      await expect(
        scriptsOf(address, network === "bitcoin" ? "signet" : "bitcoin"),
      ).rejects.toThrow("can only be on");
    }
    for (const [text] of vectors("key_io_invalid")) {
      await expect(readWallet(PARTS, text), text).rejects.toThrow(/^address: /);
    }
  },
);

testWithData("BIP 341's addresses and key-path descriptors give its scripts", async () => {
  for (const { given, expected } of vectors("bip341-wallet-test-vectors").scriptPubKey) {
    expect(await scriptsOf(expected.bip350Address, "bitcoin")).toEqual([expected.scriptPubKey]);
    if (!given.scriptTree)
      expect(await scriptsOf(`tr(${given.internalPubkey})`, "bitcoin")).toEqual([
        expected.scriptPubKey,
      ]);
  }
});

test.each([
  ["a zpub", () => renamed(COLD.xpub, "04b24746"), "bitcoin", "wpkh"],
  ["a ypub", () => renamed(COLD.xpub, "049d7cb2"), "bitcoin", "sh"],
  ["a vpub", () => renamed(COLD.xpub, "045f1cf6"), "signet", "wpkh"],
  ["a key with a taproot origin", () => `[00000000/86'/1'/0']${COLD.xpub}`, "regtest", "tr"],
  ["a receiving descriptor", () => `pkh(${COLD.xpub}/0/*)`, "regtest", "pkh"],
  ["a wallet policy", () => `wpkh(${COLD.xpub}/**)`, "regtest", "wpkh"],
  [
    "an export of both chains",
    () => `# Savings\r\ntr(${COLD.xpub}/0/*)\r\ntr(${COLD.xpub}/1/*)\r\n`,
    "regtest",
    "tr",
  ],
])("%s stands for its receiving and its change addresses", async (_, given, network, kind) => {
  const expected = ["0/0", "0/1", "1/0", "1/1"].map((path) =>
    paymentAt(COLD, path, kind).script.toString("hex"),
  );
  expect(await scriptsOf(given(), network, 2)).toEqual(expected);
});

test("a private key is refused wherever it is put, and is in no reply, log or record", async () => {
  const world = await startTower();
  const owner = await claim(world);
  const raw = Buffer.from(COLD.account.privateKey);
  const wif = base58.encode(Buffer.concat([Buffer.of(0xef), raw, Buffer.of(1)]));
  const secrets = [
    COLD.account.privateExtendedKey,
    renamed(COLD.account.privateExtendedKey, "04b2430c"),
    wif,
    raw.toString("hex"),
  ];
  const replies = [];
  for (const address of [
    ...secrets,
    `wpkh(${secrets[0]}/0/*)`,
    `wsh(multi(1,${HOT.key},${wif}))`,
    `0x${secrets[3]}`,
  ]) {
    const attempts = [
      await owner.call("POST", "wallets", { address }),
      await owner.call("GET", `wallets/${encodeURIComponent(address)}/summary`),
    ];
    const imported = await owner.post("wallets/import", Buffer.from(`address\n"${address}"`));
    for (const { status, body } of attempts)
      expect([status, body.error]).toEqual([400, expect.stringContaining("private key")]);
    expect(imported.errors).toEqual([{ row: 2, error: expect.stringContaining("private key") }]);
    const labelled = await owner.post(
      "wallets/import",
      Buffer.from(`Public key,Secret\n${HOT.address},"${address.slice(0, 200)}"`),
    );
    const headless = await owner.post(
      "wallets/import",
      Buffer.from(`${HOT.address};${secrets[replies.length % 4]}`),
    );
    expect(headless.errors).toEqual([{ row: 1, error: "label: looks like a private key" }]);
    replies.push([attempts, imported, labelled, headless]);
  }
  const everything = JSON.stringify([
    replies,
    world.logs,
    await owner.get("audit-log"),
    await owner.get("events"),
  ]);
  for (const secret of secrets) expect(everything).not.toContain(secret.slice(20, 50));
});

test("what cannot be watched is refused with its cause", async () => {
  const world = await startTower({
    sources: ({ esplora }) => ["regtest", "tape"].map((name) => `${name}=esplora:${esplora.url}`),
  });
  const owner = await claim(world);
  const regtest = { network: "regtest" };
  for (const [body, cause] of [
    [{ address: COLD.xpub }, "network: is missing. It may be tape or regtest"],
    [
      { address: "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4" },
      "it is for bitcoin, which this tower does not follow",
    ],
    [{ address: ALICE }, "--source base=evm:<url>"],
    [{ address: getAddress(ALICE).replace("A", "a") }, "wrong checksum"],
    [{ address: `${COLD.descriptor}#qqqqqqqq`, ...regtest }, "checksum does not match"],
    [{ address: `${COLD.xpub.slice(0, -1)}1`, ...regtest }, "mistyped or cut short"],
    [{ address: `wpkh(${COLD.xpub}/0h/*)`, ...regtest }, "hardened step"],
    [{ address: `[00000000/48h/1h/0h/2h]${COLD.xpub}`, ...regtest }, "one key of a multisig"],
    [
      { address: `wsh(multi(1,${COLD.xpub}/<0;1>/*,${HOT.xpub}/<0;1;2>/*))`, ...regtest },
      "different numbers of paths",
    ],
    [{ address: COLD.address, ...regtest, colt: true }, "not known: colt"],
    [
      { address: COLD.address, ...regtest, thresholds: { largeTransfer: 0.5 } },
      "thresholds.largeTransfer: must be",
    ],
  ]) {
    expect(await owner.call("POST", "wallets", body)).toMatchObject({
      status: 400,
      body: { error: expect.stringContaining(cause) },
    });
  }
  expect((await owner.get("wallets")).wallets).toEqual([]);
});

test("checksums and decimals agree with viem's", () => {
  const address = fc
    .uint8Array({ minLength: 20, maxLength: 20 })
    .map((bytes) => `0x${Buffer.from(bytes).toString("hex")}`);
  fc.assert(
    fc.property(
      address,
      fc.bigInt(0n, 2n ** 256n),
      fc.integer({ min: 0, max: 30 }),
      (lower, units, decimals) => {
        expect(checksummed(lower)).toBe(getAddress(lower));
        for (const spelling of [lower, getAddress(lower), `0x${lower.slice(2).toUpperCase()}`])
          expect(addressProblem(spelling)).toBeUndefined();
        expect(fromUnits(units, decimals)).toBe(formatUnits(units, decimals));
        expect(toUnits(fromUnits(units, decimals), decimals)).toBe(units);
      },
    ),
    SEED,
  );
  expect([0.1, 1.1e-7, 1e21].map((number) => toUnits(String(number), 18))).toEqual(
    ["0.1", "0.00000011", `1${"0".repeat(21)}`].map((text) => parseUnits(text, 18)),
  );
});

const LABEL = "Café €1; “two”, three";
const sheet = (separator, header = ["Address", "Label"]) =>
  [header, [ALICE, `"${LABEL}"`], [BOB, ""]]
    .map((cells) => `${cells.join(separator)}\r\n`)
    .join("");
const WINDOWS = { "€": 0x80, "“": 0x93, "”": 0x94 };

test.each([
  ["commas", Buffer.from(sheet(",")), 2],
  ["a byte-order mark and semicolons", Buffer.from(`\ufeff${sheet(";")}`), 2],
  ["UTF-16 and tabs", Buffer.from(`\ufeff${sheet("\t")}`, "utf16le"), 2],
  ["UTF-16 without a mark", Buffer.from(sheet(","), "utf16le").swap16(), 2],
  ["Windows-1252", Buffer.from([...sheet(";")].map((one) => WINDOWS[one] ?? one.charCodeAt(0))), 2],
  ["old Mac line ends", Buffer.from(sheet(",").replaceAll("\n", "")), 2],
  ["a sep= line", Buffer.from(`sep=|\n${sheet("|")}`), 2],
  ["other header names", Buffer.from(sheet(",", [" WALLET_ADDRESS ", "Name"])), 2],
  ["a title and empty rows", Buffer.from(`Addresses;\n;\n\n${sheet(";")};\n\n`), 5],
  [
    "a header of its own wording",
    Buffer.from(`My addresses,\n${sheet(",", ["ETH Address", "Account name"])}`),
    3,
  ],
  ["a title and no header", Buffer.from(sheet(",").replace(/.*/, "Addresses,")), 2],
  ["no header", Buffer.from(sheet(";").replace(/.*\r\n/, "")), 1],
])("reads a watch list with %s", async (_, bytes, row) => {
  expect((await readWatchList({ bytes })).wallets).toEqual([
    { row, address: ALICE, label: LABEL },
    { row: row + 1, address: BOB },
  ]);
});

test("no row of a watch list, and no cold mark, is dropped unsaid", async () => {
  const read = async (text) => (await readWatchList({ bytes: Buffer.from(text) })).wallets;
  expect(await read(`Addresses,,\nName,Konto,Cold storage\nMine,${ALICE},yes`)).toEqual([
    { row: 3, address: ALICE, label: "Mine", cold: true },
  ]);
  expect((await read(`0xa1a1,Short\n${BOB},Fine`)).map(({ address }) => address)).toEqual([
    "0xa1a1",
    BOB,
  ]);
  expect(await read(`address,label\n${ALICE},"Open\n${BOB},"Closed"`)).toMatchObject([
    { row: 2, fault: expect.stringContaining("runs on") },
  ]);
  const multisig = `wsh(multi(1,${COLD.xpub}/<0;1>/*,${HOT.xpub}/<0;1>/*))`;
  expect((await read(`${multisig}\n${BOB}`)).map(({ address }) => address)).toEqual([
    multisig,
    BOB,
  ]);
});

testWithAnvil("an import adds the good rows, and names each bad one", async () => {
  const { owner } = await towerOnAnvil();
  const lines = [
    "Label,Cold?,Address",
    `Good,YES,${getAddress(ALICE)}`,
    "Short,,0x1234",
    "",
    "Nothing,,",
    "Mangled,,1.23E+47",
    `Unsure,maybe,${BOB}`,
    `Twice,no,${ALICE}`,
    `Smith, John,,${BOB}`,
    `Fine,,${BOB}`,
  ];
  const causes = {
    3: "40 hex digits",
    5: "is missing",
    6: "into a number",
    7: "cold: must be true or false",
    8: "row 2 has it too",
    9: "more cells",
  };
  expect(await owner.post("wallets/import", Buffer.from(lines.join("\n")))).toEqual({
    added: 2,
    existing: 0,
    errors: Object.entries(causes).map(([row, cause]) => ({
      row: Number(row),
      error: expect.stringContaining(cause),
    })),
  });
  expect((await owner.get("wallets")).wallets).toMatchObject([
    { address: BOB, label: "Fine", cold: false },
    { address: ALICE, cold: true },
  ]);
  for (const [file, cause] of [
    ["name,age\nBob,7", "no column"],
    [`address\n${BOB}\n"0x`, "row 3 opens a quote"],
    ["PK\x03\x04", "workbook"],
  ]) {
    expect((await owner.call("POST", "wallets/import", Buffer.from(file))).body.error).toContain(
      cause,
    );
  }
});

test("no exported cell can act as a formula, whichever separator a spreadsheet expects", () => {
  const text = fc.string({ unit: fc.constantFrom(..."=+-@＝,;|\t\r\n\" 'a1") });
  fc.assert(
    fc.property(text, (given) => {
      const line = `x,${cellOf(given)},x`;
      const [cells] = parse(line);
      expect(cells).toHaveLength(3);
      for (const cell of [
        ...cells,
        ...[";", "\t", "|"].flatMap((separator) => line.split(separator)),
      ]) {
        expect(cell).not.toMatch(/^[\s"]*[=+\-@＝]/);
      }
    }),
    SEED,
  );
});
