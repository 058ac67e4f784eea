import { expect, test } from "vitest";
import { PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { readWalletKey } from "../../../src/features/cosigner/bitcoin/keys.ts";
import { withVersion } from "../../../src/lib/bitcoin/xpubs.ts";
import { exported, exportPath } from "../../../testkit/exports.ts";
import { KEYS, OTHER, USER } from "../../../testkit/guarded.ts";
import { started } from "../../../testkit/stage.ts";
import { cosigningProgram } from "../../../testkit/wallet-commands.ts";

const [XPUB, VPUB] = [0x0488b21e, 0x02575483];
const PATH = "48h/1h/0h/2h";
const XFP = USER.origin.slice(1, 9);
const xpubAt = (path) => USER.master.derive(`m/${path.replaceAll("h", "'")}`).publicExtendedKey;
const keyAt = (path) => `[${XFP}/${path}]${xpubAt(path)}`;
const [KEY, SLIP_132] = [keyAt(PATH), withVersion(xpubAt(PATH), VPUB)];
const json = (fields) => JSON.stringify({ xfp: XFP.toUpperCase(), ...fields }, null, 2);
const section = (path) => ({ deriv: `m/${path}`, xpub: xpubAt(path) });

test.each(
  Object.entries({
    "a generic JSON": json({
      xpub: USER.master.publicExtendedKey,
      bip84: section("84h/1h/0h"),
      bip48_1: section("48h/1h/0h/1h"),
      bip48_2: section(PATH),
    }),
    "a ccxp file": json({
      ...{ p2sh_deriv: "m/45'", p2sh: xpubAt("45h") },
      ...{ p2wsh_deriv: "m/48'/1'/0'/2'", p2wsh: SLIP_132 },
    }),
    "Keystone's JSON": json({ path: "m/48'/1'/0'/2'", xpub: SLIP_132 }),
    "a BSMS key record": `BSMS 1.0\r\n00\r\n[${XFP}/48'/1'/0'/2']${xpubAt(PATH)}\r\nMy key (red)\r\n`,
    "a SLIP 132 key": `[${XFP.toUpperCase()}/${PATH}]${SLIP_132}\n`,
    "a key with its chains": `${KEY}/<0;1>/*`,
    "a key under a title": `# My key\r\n\r\n${KEY}\r\n`,
    "a list of accounts": ["84h/1h/0h", "48h/1h/0h/1h", PATH, "45h"].map(keyAt).join("\r\n"),
  }),
)("%s gives its BIP 48 account for P2WSH", (_, text) => {
  expect(readWalletKey(text, "regtest", "standard")).toBe(KEY);
});

const asMainnet = `[${XFP}/${PATH}]${withVersion(xpubAt(PATH), XPUB)}`;

test.each([
  [json({ bip84: section("84h/1h/0h"), bip49: section("49h/1h/0h") }), "none of its accounts"],
  [json({ bip48_1: section("48h/1h/0h/1h") }), "none of its accounts"],
  [["84h/1h/0h", "45h"].map(keyAt).join("\n"), "none of its accounts"],
  [[PATH, "48h/1h/1h/2h"].map(keyAt).join("\n"), "2 accounts for P2WSH"],
  [`${KEY}\n${OTHER.origin}${OTHER.xpub}`, "several devices"],
  [`${KEY}\n/7/*`, "no path after it"],
  [asMainnet, "it is for mainnet, and not for regtest"],
  [keyAt("48h/0h/0h/2h"), "its path is for another network"],
  [asMainnet, "its path is for another network", "bitcoin"],
  [exported("coldcard-generic.json"), "it is for a test network", "bitcoin"],
  [SLIP_132, "no origin"],
  [JSON.stringify({ xpub: SLIP_132 }), "no origin"],
  [json({ xfp: undefined, bip48_2: section(PATH) }), "no origin"],
  [json({ p2wsh: SLIP_132 }), "no origin"],
  [json({ bip48_2: section(PATH), xprv: USER.master.privateExtendedKey }), "private key"],
  ["abandon ".repeat(12), "seed words"],
  [exported("coldcard-multisig.txt"), "one key, and not a multisig"],
  [exported("nunchuk.bsms"), "one key, and not a multisig"],
])("a file whose key would not do is refused with the cause (%#)", (text, cause, network) => {
  expect(() => readWalletKey(text, network ?? "regtest", "standard")).toThrow(cause);
});

test("the command takes a device's file by its path, and the API by its text", async () => {
  const esplora = await started(new PracticeEsplora(new PracticeChain()));
  const world = await cosigningProgram(`regtest=esplora:${esplora.url}`);
  const create = (userKey) =>
    world.attempt(
      ...["create", "Devices", "--network", "regtest", "--layout", "standard", "--sheet", "sheet"],
      ...["--user-key", userKey, "--backup-key", exportPath("coldcard-key.json")],
    );
  world.write("old.json", json({ bip84: section("84h/1h/0h") }));
  expect((await create("old.json")).stderr).toContain("--user-key: none of its accounts");
  expect((await create("keys/missing-file")).stderr).toContain("Cannot read keys/missing-file");
  world.write("key.bsms", Buffer.from(`\ufeffBSMS 1.0\r\n00\r\n${KEY}\r\nMine\r\n`, "utf16le"));
  expect((await create("key.bsms")).code).toBe(0);
  expect((await world.owner.get("guarded-wallets/1")).keys).toMatchObject({
    user: KEY,
    backup: expect.stringContaining(`[64998540/${PATH}]tpubDEm9R`),
  });

  const body = { ...KEYS, name: "Text", network: "regtest", layout: "standard" };
  const post = (userKey) => world.owner.call("POST", "guarded-wallets", { ...body, userKey });
  expect((await post(asMainnet)).body.error).toMatch(/^userKey: it is for mainnet/);
  expect((await post(exported("coldcard-generic.json"))).body.keys.user).toContain(
    `[df3637e4/${PATH}]tpubDFXt`,
  );
});
