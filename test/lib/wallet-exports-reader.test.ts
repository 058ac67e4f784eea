import { sha256 } from "@noble/hashes/sha2.js";
import { createBase58check } from "@scure/base";
import { address as addresses, networks, payments } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { readXpub } from "../../src/features/cosigner/bitcoin/keys.ts";
import { scriptAt } from "../../src/lib/bitcoin/descriptors.ts";
import { readExport } from "../../src/lib/bitcoin/exports/index.ts";
import { isAmbiguous } from "../../src/lib/bitcoin/exports/keys.ts";
import { readWallets } from "../../src/lib/planner/wallets.ts";
import { exported, FIRST_ADDRESSES } from "../../testkit/exports.ts";
import { multisigAt, paymentAt } from "../../testkit/keys.ts";
import { needPackages, startNode, testWithNode } from "../../testkit/node.ts";
import { COLD, HOT, PAYER } from "../../testkit/wallets.js";

const network = networks.regtest;
const base58 = createBase58check(sha256);
const renamed = (key, version) =>
  base58.encode(Buffer.concat([Buffer.from(version, "hex"), base58.decode(key).subarray(4)]));
const addressAt = (descriptor, index = 0) =>
  addresses.fromOutputScript(scriptAt(descriptor, "regtest", index), network);
const firstsOf = (text) =>
  readExport(text).accounts.map(({ branches }) => branches.map((one) => addressAt(one.descriptor)));
const pair = (kind = "wpkh") => ["0/0", "1/0"].map((path) => paymentAt(COLD, path, kind).address);

const SIGNERS = [COLD, HOT, PAYER];
const MULTISIG = ["0/0", "1/0"].map((path) => multisigAt(SIGNERS, path).address);
const multisigOf = (path) =>
  `wsh(sortedmulti(2,${SIGNERS.map(({ origin, xpub }) => origin + xpub + path)}))`;
const wrapped = (wrap) =>
  ["0/0", "1/0"].map((path) => {
    const pubkeys = SIGNERS.map(({ account }) => account.derive(`m/${path}`).publicKey);
    const redeem = payments.p2ms({ m: 2, pubkeys: pubkeys.sort(Buffer.compare), network });
    return payments.p2sh({ redeem: wrap(redeem), network }).address;
  });
const NESTED = wrapped((redeem) => payments.p2wsh({ redeem, network }));
const LEGACY = wrapped((redeem) => redeem);
const fingerprintOf = ({ origin }) => origin.slice(1, 9);
const keyLines = SIGNERS.map((one) => `${fingerprintOf(one)}: ${one.xpub}`).join("\n");
const electrum = (fields) => JSON.stringify({ seed_version: 59, ...fields });
const electrumKeys = (version) =>
  Object.fromEntries(SIGNERS.map(({ xpub }, n) => [`x${n + 1}`, { xpub: renamed(xpub, version) }]));

test.each(Object.entries(FIRST_ADDRESSES))("%s gives its wallet's first addresses", (name, all) => {
  const text = exported(name);
  const expected = all.map(({ receive, change }) => [receive, change]);
  for (const saved of [text, `\ufeff${text.replaceAll("\n", "\r\n")}\r\n`]) {
    expect(firstsOf(saved)[0]).toEqual(expected[0]);
    expect(firstsOf(saved).sort()).toEqual(expected.toSorted());
  }
});

test.each([
  [
    "a BSMS record pasted as one line",
    `BSMS 1.0 ${multisigOf("/**")} /0/*,/1/* ${MULTISIG[0]}`,
    MULTISIG,
  ],
  [
    "a BSMS record with both chains",
    `BSMS 1.0\n${multisigOf("/<0;1>/*")}\n/0/*,/1/*\n${MULTISIG[0].toUpperCase()}`,
    MULTISIG,
  ],
  [
    "a BSMS record of its first address",
    `BSMS 1.0\n${multisigOf("/0/0")}\nNo path restrictions\n${MULTISIG[0]}`,
    MULTISIG,
  ],
  ["a BSMS record without its paths", `BSMS 1.0\n${multisigOf("/**")}\n${MULTISIG[0]}`, MULTISIG],
  ["Sparrow's line for a Specter DIY", `addwallet Ours&${multisigOf("")}`, MULTISIG],
  ["a nested multisig file", `Policy: 2/3\nFormat: p2wsh-p2sh\n${keyLines}`, NESTED],
  ["a multisig file with no format", `Name: Old\nPolicy: 2 of 3\n${keyLines}`, LEGACY],
  [
    "Electrum's nested multisig",
    electrum({ wallet_type: "2of3", ...electrumKeys("024289ef") }),
    NESTED,
  ],
  [
    "Electrum's two-factor wallet",
    electrum({ wallet_type: "2fa", ...electrumKeys("043587cf") }),
    LEGACY,
  ],
  [
    "Electrum's legacy wallet",
    electrum({ wallet_type: "standard", keystore: { xpub: COLD.xpub } }),
    pair("pkh"),
  ],
  [
    "Wasabi's wallet",
    JSON.stringify({
      ExtPubKey: COLD.xpub,
      MasterFingerprint: fingerprintOf(COLD),
      AccountKeyPath: "84'/1'/0'",
    }),
    pair(),
  ],
  [
    "a node's whole reply",
    JSON.stringify({ result: { descriptors: [{ desc: COLD.descriptor }] } }),
    pair(),
  ],
  ["a key with Specter's braces", `${COLD.origin}${COLD.xpub}/{0,1}/*`, pair()],
])("%s is read", (_, text, expected) => {
  expect(firstsOf(text)).toEqual([expected]);
});

test("a descriptor whose keys name no chain is watched in both readings", () => {
  const itself = payments.p2wpkh({ pubkey: COLD.account.publicKey, network }).address;
  expect(firstsOf(`wpkh(${COLD.xpub})`)).toEqual([pair(), [itself]]);
  expect(firstsOf(`wpkh(${COLD.xpub}/*)`)).toEqual([[paymentAt(COLD, "0").address], pair()]);
  expect(readExport(`wpkh(${COLD.xpub})`).notes).toEqual([
    expect.stringContaining("Both readings"),
  ]);
  // Where the writer is known, or a first address tells, there is one.
  expect(firstsOf(JSON.stringify([{ desc: `wpkh(${COLD.xpub})` }]))).toEqual([[itself]]);
  const literal = multisigAt(SIGNERS, "0").address;
  expect(firstsOf(`BSMS 1.0\n${multisigOf("/*")}\nNo path restrictions\n${literal}`)).toEqual([
    [literal],
  ]);
});

test("an export keeps its format behind a title, a prompt or a command", () => {
  const listing = JSON.stringify(
    { descriptors: [{ desc: COLD.descriptor, next_index: 31 }] },
    null,
    2,
  );
  const command = JSON.stringify([{ desc: COLD.descriptor, next_index: 31 }]);
  for (const text of [
    `$ bitcoin-cli listdescriptors\n${listing}\n$ `,
    `# Import\nimportdescriptors '${command}'\nimportmulti '${command}'`,
  ])
    expect(readExport(text).accounts[0].branches[0].reach.issued).toBe(31);
  expect(() => readExport(`"desc": "${COLD.descriptor}",\n"next_index": 31`)).toThrow(
    "ranges of addresses",
  );
  expect(firstsOf(`My vault\n${exported("other-paths.bsms")}`)).toEqual(
    firstsOf(exported("other-paths.bsms")),
  );
  expect(readExport(`${COLD.descriptor}\n${HOT.address}`).notes).toEqual([
    expect.stringContaining("outside its descriptors"),
  ]);
});

test("Passport's file, and a multisig file without a policy, are read as their devices mean them", () => {
  const passport = JSON.parse(exported("coldcard-generic.json"));
  passport.bip48_2.first = null;
  expect(firstsOf(JSON.stringify(passport))).toEqual(firstsOf(exported("coldcard-generic.json")));
  expect(firstsOf(`Format: P2WSH\n${keyLines}`)).toEqual(
    firstsOf(multisigOf("/0/*").replace("(2,", "(3,")),
  );
});

test("a sharded vault never pays a descriptor that Core has retired", () => {
  const descriptors = [
    { desc: PAYER.descriptor, active: false },
    { desc: `tr(${COLD.key})`, active: true },
  ];
  const { cold } = readWallets(
    { hot: HOT.descriptor, cold: JSON.stringify({ descriptors }) },
    "regtest",
  );
  expect(addressAt(cold.split("#")[0])).toBe(pair("tr")[0]);
  expect([`wpkh(${COLD.xpub})`, COLD.descriptor, COLD.xpub].map(isAmbiguous)).toEqual([
    true,
    false,
    false,
  ]);
});

test("a key that Liana uses twice has change on both of its chains", () => {
  const policy = (a, b) =>
    `wsh(or_d(pk(${COLD.xpub}/${a}/*),and_v(v:pkh(${COLD.xpub}/${b}/*),older(10))))`;
  for (const given of [policy(0, 2), policy(1, 3)]) {
    const [{ branches }] = readExport(given).accounts;
    expect(branches.map(({ descriptor }) => descriptor)).toEqual([policy(0, 2), policy(1, 3)]);
  }
});

test("the addresses that a file says were handed out are noted", () => {
  const issuedIn = (text) =>
    readExport(text).accounts[0].branches.map(({ reach }) => reach?.issued);
  const liana = { descriptor: multisigOf("/<0;1>/*"), receive_index: 70, change_index: 9 };
  expect(issuedIn(JSON.stringify({ accounts: [liana] }))).toEqual([71, 10]);
  const caravan = { ...JSON.parse(exported("caravan.json")), startingAddressIndex: 40 };
  expect(issuedIn(JSON.stringify(caravan))).toEqual([40, 40]);
  const wallet = electrum({
    wallet_type: "standard",
    keystore: { xpub: COLD.xpub },
    addresses: { receiving: [pair("pkh")[0]], change: [] },
    labels: {},
  });
  const patches = [
    { op: "add", path: "/addresses/receiving/1", value: paymentAt(COLD, "0/1", "pkh").address },
    { op: "add", path: `/labels/${"ab".repeat(32)}`, value: "Rent" },
  ];
  const patched = [wallet, ...patches.map((one) => JSON.stringify(one))].join(",\n");
  expect(issuedIn(patched)).toEqual([2, undefined]);
  expect(readExport(patched).labels).toMatchObject([{ type: "tx", label: "Rent" }]);
});

test.each([
  [exported("wrong-first-address.bsms"), "first address is not its descriptor's"],
  [
    exported("coldcard-generic.json").replace("mxMhJk96XZVfWk1JzbbFXjZ8U7kFfpZ73F", pair("pkh")[0]),
    "first address in it",
  ],
  [`# First address: ${HOT.address}\n${COLD.descriptor}`, "first address in it"],
  [
    electrum({
      wallet_type: "standard",
      keystore: { xpub: COLD.xpub },
      addresses: { receiving: [HOT.address] },
    }),
    "first address in it",
  ],
  [exported("coldcard-key.json"), "one device's keys for a multisig"],
  [`BSMS 1.0\n00\n${COLD.origin}${COLD.xpub}\nSigner 1\nIDF`, "one signer's BSMS key record"],
  [exported("coldcard-multisig.txt").replace(/\n09273AAC.*/, ""), "of 3 keys, but it holds 2"],
  [exported("coldcard-multisig.txt").replace("P2WSH", "P2TR"), '"Format"'],
  [exported("caravan.json").replace("P2WSH", "P2TR"), '"addressType" is missing or wrong'],
  [exported("caravan.json").slice(0, 700), "damaged or cut short"],
  [exported("labels.jsonl").replace(/.*"xpub".*/, ""), "BIP 329 labels"],
  [exported("labels.jsonl").replace(/tpub\w+/, COLD.xpub), "BIP 329 labels"],
  [
    electrum({
      wallet_type: "standard",
      keystore: { xpub: COLD.xpub, xprv: COLD.account.privateExtendedKey },
    }),
    "private key",
  ],
  [electrum({ wallet_type: "standard", keystore: { type: "old", mpk: "ab" } }), "Electrum 1"],
  [`QklFMQ${"A".repeat(300)}`, "encrypted Electrum wallet"],
  [`${"abandon ".repeat(11)}about`, "seed words"],
  [multisigOf("/0/*").replace("(2,", "(0,"), "wrong threshold"],
  [JSON.stringify({ xpub: COLD.xpub }), "JSON of no wallet that Belfry knows"],
  [`sp([0f056943/352h/1h/0h]tspscan1q${"q".repeat(100)})`, "silent payments"],
  [`wsh(multi(1,${COLD.xpub}/0/*,${renamed(HOT.xpub, "0488b21e")}/0/*))`, "both for mainnet and"],
  [
    JSON.stringify([{ desc: COLD.descriptor }, { desc: `combo(${HOT.xpub}/0h/0h/*h)` }]),
    "hardened step",
  ],
])("a file that cannot be watched is refused with its cause (%#)", (text, cause) => {
  expect(() => readExport(text)).toThrow(cause);
});

test("a sharded vault and the co-signer take their keys from the same files", () => {
  const payeeOf = (cold, more = {}) =>
    addressAt(readWallets({ hot: HOT.descriptor, cold, ...more }, "regtest").cold.split("#")[0]);
  for (const [name, [{ receive }]] of Object.entries(FIRST_ADDRESSES)) {
    // A chain that is named outright is the one to pay.
    const expected = name.includes("change-only") ? FIRST_ADDRESSES[name][0].change : receive;
    expect(payeeOf(exported(name)), name).toBe(expected);
  }
  const device =
    "[64998540/48h/1h/0h/2h]tpubDEm9RXCubbZbox9jzFVMNvvQMqrEbcQ5QBLrLB8xomfjG93PBDkPxH5v3cJkJ2PJiEKcTKXTAe1fuiZ11ZY5Gb1aX6BerNgcBNj7q9Fjroi";
  expect(readXpub(exported("coldcard-key.json"), "regtest")).toBe(device);
  expect(readXpub(`BSMS 1.0\n00\n${device}\nSigner 1\nIDF`, "regtest")).toBe(device);
  expect(readXpub(exported("coldcard-generic.json"), "regtest")).toMatch(
    /^\[df3637e4\/48h\/1h\/0h\/2h\]tpubDFXt/,
  );
  expect(readXpub(COLD.descriptor, "regtest")).toBe(COLD.origin + COLD.xpub);
  expect(() => readXpub(exported("nunchuk.bsms"), "regtest")).toThrow("one key");
  expect(payeeOf([exported("coldcard-key.json"), COLD.xpub], { coldThreshold: 2 })).toBe(
    addressAt(`wsh(sortedmulti(2,${device}/0/*,${COLD.xpub}/0/*))`),
  );
  const { hot } = readWallets(
    { hot: exported("coldcard-generic.json"), cold: COLD.descriptor },
    "regtest",
  );
  expect(addressAt(hot.split("#")[0])).toBe(FIRST_ADDRESSES["coldcard-generic.json"][0].receive);
});

/** The scripts that a node makes of a descriptor, which it shows by paying to them. */
async function expectAsNode(node, descriptor) {
  const { checksum } = await node.rpc("getdescriptorinfo", descriptor);
  const ours = readExport(descriptor).accounts.map(({ branches: [first] }) =>
    scriptAt(first.descriptor, "regtest", 7),
  );
  for (const script of ours)
    await node.rpc("generatetodescriptor", 1, `raw(${script.toString("hex")})`);
  const { unspents } = await node.rpc("scantxoutset", "start", [
    { desc: `${descriptor}#${checksum}`, range: [7, 7] },
  ]);
  expect([...new Set(unspents.map(({ scriptPubKey }) => scriptPubKey))].sort(), descriptor).toEqual(
    ours.map((script) => script.toString("hex")).sort(),
  );
  return ours.length;
}

testWithNode("combo and bare multisig are the node's own scripts", async () => {
  const node = await startNode();
  expect(await expectAsNode(node, `combo(${COLD.key})`)).toBe(4);
  expect(await expectAsNode(node, `sortedmulti(1,${COLD.key},${HOT.key})`)).toBe(1);
});

testWithNode("rawtr, multi_a and musig are the node's own scripts", async (context) => {
  const node = await startNode();
  await needPackages(node, context);
  for (const descriptor of [
    `rawtr(${COLD.key})`,
    `tr(${COLD.key},sortedmulti_a(2,${HOT.key},${PAYER.key}))`,
    `tr(musig(${COLD.xpub},${HOT.xpub})/0/*)`,
    `tr(musig(${COLD.key},${HOT.key}),pk(${PAYER.key}))`,
  ])
    expect(await expectAsNode(node, descriptor)).toBe(1);
});
