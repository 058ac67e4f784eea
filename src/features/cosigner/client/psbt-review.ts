import type { HDKey } from "@scure/bip32";
import { RawTx, SigHash, type Transaction } from "@scure/btc-signer";
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import { chainStepOf } from "../../../lib/bitcoin/chain-codes.ts";
import { readPsbt, writePsbt } from "../../../lib/bitcoin/psbt.ts";
import {
  type Output,
  outpointName,
  parseWhole,
  splitOutpoint,
} from "../../../lib/bitcoin/transaction.ts";
import {
  addressPathOf,
  type DerivedAddress,
  deriveAddress,
  type Holder,
} from "../../../lib/bitcoin/two-of-three.ts";
import { bitcoinEffects } from "../bitcoin/effects.ts";
import { addSignature } from "../bitcoin/psbt.ts";
import { type Input, pairOf, UnsignedTx } from "../bitcoin/transaction.ts";
import type { RecoverySheet } from "../recovery-sheet.ts";
import type { Review } from "./review.ts";

/**
 * Change at a higher index counts as a payment, because no recovery would scan far enough to find
 * it.
 */
const MAX_CHANGE_INDEX = 100_000;

const RECOVERY_GAP = 100;

type Derivations = Pick<
  ReturnType<Transaction["getInput"]>,
  "bip32Derivation" | "tapBip32Derivation"
>;

/** A PSBT's derivation path is only a hint. The script must be derivable from the sheet's own keys. */
function ownAddressOf(
  { keys, layout }: RecoverySheet,
  { bip32Derivation, tapBip32Derivation }: Derivations,
  script: Uint8Array,
): DerivedAddress | undefined {
  const path = bip32Derivation?.[0]?.[1].path ?? tapBip32Derivation?.[0]?.[1].der.path ?? [];
  const place = addressPathOf(path, layout);
  const address = place && deriveAddress(keys, place);
  return address?.script.equals(script) ? address : undefined;
}

function inputsOf(psbt: Transaction, sheet: RecoverySheet, spends: Buffer[]): Input[] {
  const read = spends.map((point, n) => {
    const [input, { txid, vout }] = [psbt.getInput(n), splitOutpoint(point)];
    const parent =
      input.nonWitnessUtxo && parseWhole(Buffer.from(RawTx.encode(input.nonWitnessUtxo)));
    const claimed = input.witnessUtxo && {
      sats: input.witnessUtxo.amount,
      script: Buffer.from(input.witnessUtxo.script),
    };
    const coin: Output | undefined = parent
      ? parent.txid === txid
        ? parent.outputs[vout]
        : undefined
      : claimed;
    const address = coin && ownAddressOf(sheet, input, coin.script);
    if (!coin || !address)
      throw new MalformedError(`its input ${n} is not a coin of this sheet's wallet`);
    if ((input.sighashType ?? SigHash.DEFAULT) > SigHash.ALL) {
      throw new MalformedError(
        `its input ${n} asks for a signature that does not cover the whole transaction`,
      );
    }
    return {
      name: outpointName(point),
      sats: coin.sats,
      chain: address.chain,
      position: address.position,
      address,
      proven: Boolean(parent),
    };
  });
  // Without the parents, input amounts could be forged. Only taproot signatures commit to all of
  // them.
  if (read.every(({ proven }) => proven) || read.every(({ address }) => address.type === "p2tr"))
    return read;
  throw new MalformedError(
    "it lacks the transactions that made its coins, so its fee cannot be checked",
  );
}

function noteOn({ chain, position }: DerivedAddress, inputs: Input[]): string {
  const far = inputs.every((input) => position > input.position + RECOVERY_GAP);
  const caution = far
    ? ` That is far from its inputs: a recovery may need --gap ${position + 1}.`
    : "";
  return `Change returns to index ${position} of chain ${chainStepOf(chain)}.${caution}`;
}

export async function reviewPsbt(
  sheet: RecoverySheet,
  given: Buffer | string,
  { holder, root }: { holder: Holder; root: HDKey },
): Promise<Review> {
  const psbt = readPsbt(given);
  const { txid, raw, spends, outputs } = parseWhole(Buffer.from(psbt.unsignedTx));
  const inputs = inputsOf(psbt, sheet, spends);
  const change = outputs.map(({ script }, n) => ownAddressOf(sheet, psbt.getOutput(n), script));
  const isOwn = change.map(
    (address) => address !== undefined && address.position <= MAX_CHANGE_INDEX,
  );
  const effects = await bitcoinEffects(sheet.network, inputs, outputs, isOwn);
  if (BigInt(effects.fee?.amount ?? 0) < 0n)
    throw new MalformedError("it pays more than its coins hold");
  return {
    digest: txid,
    effects,
    notes: change.flatMap((address, n) => (address && isOwn[n] ? noteOn(address, inputs) : [])),
    async sign() {
      const unsigned = new UnsignedTx(raw, inputs);
      for (const [n, { address }] of inputs.entries())
        addSignature(psbt, n, address, holder, unsigned.sign(n, pairOf(holder, "belfry"), root));
      return { psbt: writePsbt(psbt) };
    },
  };
}
