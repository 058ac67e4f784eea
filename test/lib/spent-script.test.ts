import { payments } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { spentScriptOf } from "../../src/lib/bitcoin/spent-script.ts";
import { COLD } from "../../testkit/wallets.js";

const pubkey = Buffer.from(COLD.pubkey, "hex");
const signature = Buffer.from("300602010102010101", "hex");
const { p2pk, p2pkh, p2wpkh, p2sh, p2wsh, p2ms } = payments;
const multisig = () => p2ms({ m: 1, pubkeys: [pubkey], signatures: [signature] });

const scriptOf = ({ input = [], witness = [] }) =>
  spentScriptOf(
    Buffer.from(input),
    witness.map((item) => Buffer.from(item)),
  );

test.each([
  ["pkh", p2pkh({ pubkey, signature })],
  ["wpkh", p2wpkh({ pubkey, signature })],
  ["sh(wpkh)", p2sh({ redeem: p2wpkh({ pubkey, signature }) })],
  ["sh(multi)", p2sh({ redeem: multisig() })],
  ["wsh(multi)", p2wsh({ redeem: multisig() })],
  ["sh(wsh(multi))", p2sh({ redeem: p2wsh({ redeem: multisig() }) })],
])("an input of %s reveals the script that bitcoinjs-lib paid", async (_, payment) => {
  expect(await scriptOf(payment)).toEqual(Buffer.from(payment.output));
});

test("a taproot input shows only its kind, and a bare key's nothing", async () => {
  expect(await scriptOf({ witness: [Buffer.alloc(64, 1)] })).toBe("taproot");
  const leaf = [Buffer.alloc(64, 1), Buffer.of(0x51), Buffer.alloc(33, 0xc0)];
  expect(await scriptOf({ witness: leaf })).toBe("taproot");
  expect(await scriptOf(p2pk({ pubkey, signature }))).toBeUndefined();
  expect(await scriptOf(multisig())).toBeUndefined();
});
