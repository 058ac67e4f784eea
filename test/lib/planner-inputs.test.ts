import { checksum } from "@bitcoinerlab/descriptors-scure";
import { Transaction as Scure } from "@scure/btc-signer";
import { networks, Psbt, payments, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import {
  cautionsOf,
  createVault,
  finaliseFunding,
  finaliseSpend,
  spendPsbt,
} from "../../src/lib/planner/index.ts";
import { COLD, coinOf, HOT, optionsOf, PAYER, THIEF, wallet } from "../../testkit/wallets.js";

const network = networks.regtest;
const make = async (changes) => (await createVault(optionsOf({ shards: 2, ...changes }))).vault;
const summed = (descriptor) => `${descriptor}#${checksum(descriptor)}`;
const ticked = (text) => text.replace(/(\/\d+)h/g, "$1'");
const hex = (bytes) => Buffer.from(bytes).toString("hex");

const vpub = wallet("cold", { private: 0x045f18bc, public: 0x045f1cf6 }).xpub;
const change = COLD.descriptor.replace("/0/*", "/1/*");
const both = COLD.descriptor.replace("/0/*", "/<0;1>/*");

test.each([
  ["a checksum", summed(COLD.descriptor)],
  ["apostrophes", summed(ticked(COLD.descriptor))],
  ["apostrophes under the checksum for h", ticked(summed(COLD.descriptor))],
  ["curly ones, from a word processor", ticked(COLD.descriptor).replaceAll("'", "’")],
  ["a capital H", COLD.descriptor.replace("84h", "84H")],
  ["a byte-order mark and Windows line ends", `\uFEFF  ${summed(COLD.descriptor)}\r\n\r\n`],
  ["lines that a mail has wrapped", summed(COLD.descriptor).replace(/.{60}/g, "$&\n")],
  ["receiving and change in one", summed(both)],
  [
    "Sparrow's comments",
    `# Receive and change descriptor (BIP389):\n${summed(both)}\n\n# Receive descriptor (Bitcoin Core):\n${summed(COLD.descriptor)}\n\n# Change descriptor (Bitcoin Core):\n${summed(change)}\n`,
  ],
  [
    "Core's listdescriptors",
    JSON.stringify(
      { descriptors: [change, COLD.descriptor].map((one) => ({ desc: summed(one) })) },
      null,
      2,
    ),
  ],
  [
    "JSON with escaped slashes",
    JSON.stringify({ label: "Cold (attic)", descriptor: summed(COLD.descriptor) }).replaceAll(
      "/",
      "\\/",
    ),
  ],
  ["no more than a key and its origin", `${COLD.origin}${COLD.xpub}`],
  ["no more than an xpub", ` ${COLD.xpub}\n`],
  ["a vpub", vpub],
  ["a public key in capitals", COLD.pubkey.toUpperCase()],
])("a wallet may come with %s", async (_, given) => {
  expect((await make({ cold: given })).terms.coldScript).toBe(hex(COLD.script));
  expect((await make({ hot: given, cold: HOT.descriptor })).terms.hotKeys[0]).toBe(COLD.pubkey);
});

test("each shard has a hot key of its own, and the cold address can be chosen", async () => {
  const { terms } = await make({ coldIndex: 7 });
  expect(terms.hotKeys).toEqual([0, 1].map((n) => hex(HOT.account.derive(`m/0/${n}`).publicKey)));
  expect(terms.coldScript).toBe(
    hex(payments.p2wpkh({ pubkey: COLD.account.derive("m/0/7").publicKey }).output),
  );
});

test("a lone key is paid as its path says", async () => {
  const coldBy = async (purpose) =>
    (await make({ cold: COLD.key.replace("84h", purpose) })).wallets.cold;
  expect([await coldBy("86h"), await coldBy("49'")]).toEqual([
    expect.stringMatching(/^tr\(/),
    expect.stringMatching(/^sh\(wpkh/),
  ]);
  await expect(coldBy("48h")).rejects.toThrow(/one key of a multisig/);
  await expect(coldBy("44h")).rejects.toThrow(/could not spend from/);
  expect(cautionsOf(await make({ coldIndex: 20 }))).toEqual([
    expect.stringContaining("may not look as far"),
  ]);
});

const MAIN = { private: 0x0488ade4, public: 0x0488b21e };
const WIF = "cVt4o7BGAig1UXywgGSmARhxMdzP5qvQsxKkSsc1XEkw3tDTQFpy";

test.each(
  [
    [
      { cold: `wpkh(${COLD.account.privateExtendedKey}/0/*)` },
      /^Cannot use the cold wallet: it holds a private key. Give the public one.$/,
    ],
    [{ hot: WIF }, /^Cannot use the hot key: it holds a private key. Give the public one.$/],
    [
      { hot: "abandon ability able about" },
      /^Cannot use the hot key: it is neither a compressed public key, an xpub nor a descriptor.$/,
    ],
    [{ cold: "\n" }, /cold wallet: it is empty/],
    [{ cold: `${COLD.descriptor}#aaaaaaaa` }, /checksum does not match/],
    [{ cold: COLD.xpub.slice(0, -1) }, /tpub is mistyped or cut short/],
    [{ cold: wallet("cold", MAIN).xpub }, /xpub is for mainnet, and not for regtest/],
    [{ cold: `wpkh(${COLD.xpub}/0h/*)` }, /hardened step after an xpub/],
    [{ cold: `02${"00".repeat(32)}` }, /not a valid descriptor/],
    [{ cold: `${COLD.descriptor}\n${THIEF.descriptor}` }, /2 different descriptors/],
    [{ cold: `addr(${COLD.address})` }, /could not spend from any other/],
    [{ cold: [COLD.key, THIEF.key] }, /needs a threshold of 1 to 2/],
    [{ cold: [COLD.key, COLD.key], coldThreshold: 2 }, /same key twice/],
    [{ hot: `wsh(multi(2,${HOT.key},${THIEF.key}))` }, /has to be one key/],
    [{ cold: HOT.descriptor }, /hot key is also a cold key/],
    [{ shards: 0 }, /1 to 200 shards/],
    [{ delay: 65_536 }, /BIP 68/],
    [{ delay: 65_530, step: 6 }, /would wait 65,536 blocks/],
    [{ step: 0 }, /step must be 1 to/],
    [{ feeRate: 0.5 }, /fee rate must be 1 to/],
    [{ funding: coinOf(undefined, 6000n) }, /would eat the amount/],
    [{ amount: 20_000_000n }, /do not cover the amount/],
    [{ amount: 5_000_000n }, /would be left over/],
    [{ covenant: "ctv", network: "signet" }, /not known to be enforced on signet/],
    [{ covenant: "ctv", network: "bitcoin", allowMainnet: true }, /anyone could take the coins/],
    [{ covenant: "ctv", burns: true }, /could not be kept apart/],
    [{ network: "bitcoin" }, /unaudited.*--allow-mainnet/],
  ].map(([changes, message]) => [message, changes]),
)("a plan is refused: %s", async (message, changes) => {
  await expect(make(changes)).rejects.toThrow(message);
});

test("what is allowed but unwise gets a caution", async () => {
  expect(cautionsOf(await make({}))).toEqual([]);
  const vault = await make({
    step: 2,
    cold: HOT.descriptor.replace("/0/*", "/5/*"),
    funding: coinOf(undefined, 30_000n),
  });
  expect(cautionsOf(vault).join()).toMatch(/only 2 blocks.*loses \d+%.*same seed/);
});

const pubkey = Buffer.from(PAYER.pubkey, "hex");
const native = payments.p2wpkh({ pubkey, network });

/** As a wallet makes it: change first, and the payment to another address of its own. */
function walletPsbt({ spent = native, input = {}, fee = 2000n } = {}) {
  const parent = new Transaction();
  parent.addInput(Buffer.alloc(32, 1), 0);
  parent.addOutput(spent.output, 3_000_000n);
  const bip32Derivation = [{ masterFingerprint: Buffer.alloc(4, 1), path: "m/0/0", pubkey }];
  const redeem = spent.redeem && { redeemScript: spent.redeem.output };
  return new Psbt({ network })
    .addInput({
      hash: parent.getId(),
      index: 0,
      sequence: 0xfffffffd,
      nonWitnessUtxo: parent.toBuffer(),
      ...redeem,
      ...input,
    })
    .addOutput({ address: PAYER.address, value: 2_000_000n - fee, bip32Derivation })
    .addOutput({ address: PAYER.address, value: 1_000_000n, bip32Derivation })
    .addUnknownKeyValToGlobal({ key: Buffer.from("fc03616263007878", "hex"), value: Buffer.of(7) });
}

const funded = (psbt, changes = {}) => make({ amount: 1_000_000n, funding: { psbt }, ...changes });

test.each([
  ["binary", (psbt) => psbt.toBuffer()],
  ["hex", (psbt) => `${psbt.toHex().toUpperCase()}\n`],
  ["wrapped base64", (psbt) => `\uFEFF ${psbt.toBase64().replace(/.{64}/g, "$&\r\n")}\r\n`],
  ["UTF-16, from PowerShell", (psbt) => Buffer.from(`\uFEFF${psbt.toBase64()}\r\n`, "utf16le")],
  ["a node's reply", (psbt) => JSON.stringify({ psbt: psbt.toBase64(), fee: 0.00002 })],
])("a funding PSBT in %s is pointed at the vault, and is otherwise kept", async (_, encode) => {
  const vault = await funded(encode(walletPsbt()));
  const psbt = Psbt.fromBase64(vault.funding.psbt, { network });
  expect(psbt.txOutputs.map(({ script, value }) => [script.length, value])).toEqual([
    [22, 1_998_000n],
    [34, 1_000_000n],
  ]);
  expect(psbt.data.outputs.map((output) => Object.keys(output))).toEqual([["bip32Derivation"], []]);
  expect(psbt.data.globalMap.unknownKeyVals).toHaveLength(1);
  expect(psbt.txInputs[0].sequence).toBe(0xfffffffe);
  const signed = Psbt.fromBase64(PAYER.sign(vault.funding.psbt))
    .finalizeAllInputs()
    .extractTransaction();
  expect(`${signed.getId()}:1`).toBe(vault.tree.root.outpoint);
});

test("a PSBT of version 2 stays one", async () => {
  const psbt = Scure.fromPSBT(walletPsbt().toBuffer()).toPSBT(2);
  const { funding, terms } = await funded(psbt, {
    amount: undefined,
    funding: { psbt, output: 1 },
  });
  expect([
    terms.amount,
    Scure.fromPSBT(Buffer.from(funding.psbt, "base64")).opts.PSBTVersion,
  ]).toEqual([1_000_000n, 2]);
});

test("segwit inside P2SH funds a vault under the txid that it will have", async () => {
  const vault = await funded(
    walletPsbt({ spent: payments.p2sh({ redeem: native, network }) }).toBase64(),
  );
  const signed = PAYER.sign(vault.funding.psbt);
  const whole = Psbt.fromBase64(signed).finalizeAllInputs();
  expect(whole.extractTransaction().getId()).toBe(vault.tree.funding.txid);
  for (const form of [
    signed,
    whole.toBase64(),
    whole.extractTransaction().toHex(),
    whole.extractTransaction().toBuffer(),
  ]) {
    expect(hex(finaliseFunding(vault, [form]).raw)).toBe(whole.extractTransaction().toHex());
  }
});

const legacy = payments.p2pkh({ pubkey, network });
const bare = () =>
  new Psbt()
    .addInput({ hash: "11".repeat(32), index: 0 })
    .addOutput({ script: native.output, value: 1_000_000n });

test.each([
  [
    /input 0 is not shown to be segwit, so its txid could change/,
    walletPsbt({ spent: legacy }).toBase64(),
  ],
  [
    /input 0 is not shown to be segwit/,
    walletPsbt({ spent: payments.p2sh({ redeem: legacy, network }) }).toBase64(),
  ],
  [/does not say which coin it spends/, bare().toBase64()],
  [/would not sign the whole transaction/, walletPsbt({ input: { sighashType: 0x81 } }).toBase64()],
  [/signed already/, PAYER.sign(walletPsbt().toBase64())],
  [/can never be replaced/, walletPsbt({ fee: 100n }).toBase64()],
  [/several outputs/, walletPsbt({ fee: 1_000_000n }).toBase64()],
  [/damaged PSBT/, walletPsbt().toBuffer().subarray(0, 90)],
  [/is not a PSBT/, "hello"],
  [/is empty/, "\n"],
])("a funding is refused: %s", async (message, psbt) => {
  await expect(funded(psbt)).rejects.toThrow(message);
});

test("a funding that a wallet has changed, or not signed, is not let out", async () => {
  const vault = await make({});
  const bumped = Psbt.fromBase64(vault.funding.psbt).setInputSequence(0, 1).toBase64();
  expect(() => finaliseFunding(vault, [PAYER.sign(bumped)])).toThrow(/Do not broadcast it/);
  for (const sighashType of [0x81, 0x02, 0x03]) {
    const loose = Psbt.fromBase64(vault.funding.psbt).updateInput(0, { sighashType }).toBase64();
    expect(() => finaliseFunding(vault, [PAYER.sign(loose, [sighashType])])).toThrow(
      /not signed with SIGHASH_ALL/,
    );
  }
  expect(() => finaliseFunding(vault, [vault.funding.psbt])).toThrow(/not fully signed/);
  await expect(
    make({ funding: { coins: [{ ...coinOf().coins[0], address: legacy.address }] } }),
  ).rejects.toThrow(/could change/);
});

test("a spend is finalised only with valid signatures and its timelock", async () => {
  const vault = await make({});
  const { psbt, txid } = await spendPsbt(vault, { coins: ["split-1/shard-2"], to: THIEF.address });
  const { raw } = finaliseSpend(vault, [HOT.sign(psbt)]);
  expect(finaliseSpend(vault, [hex(raw)]).txid).toBe(txid);
  expect(() => finaliseSpend(vault, [psbt])).toThrow(
    "split-1/shard-2 has 0 valid signature(s) of the 1",
  );
  const redirected = Transaction.fromBuffer(raw);
  redirected.outs[0].script = HOT.script;
  expect(() => finaliseSpend(vault, [redirected.toHex()])).toThrow(/0 valid/);
  const hurried = Psbt.fromBase64(psbt).setInputSequence(0, 19).toBase64();
  expect(() => finaliseSpend(vault, [HOT.sign(hurried)])).toThrow(/lost its timelock/);
  expect(() => finaliseSpend(vault, [walletPsbt().toBase64()])).toThrow(
    /neither a shard nor a cold coin/,
  );
  await expect(spendPsbt(vault, { coins: ["vault-1"], to: THIEF.address })).rejects.toThrow(
    /neither a shard/,
  );
  await expect(
    spendPsbt(vault, { coins: ["vault-1/cold"], to: "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4" }),
  ).rejects.toThrow(/not an address of regtest/);
});
