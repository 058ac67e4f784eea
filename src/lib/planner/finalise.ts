import { OutScript, RawTx, SigHash, Transaction } from "@scure/btc-signer";
import { verifySchnorr } from "tiny-secp256k1";
import { MalformedError } from "../bitcoin/bytes.ts";
import { isSignedBy } from "../bitcoin/ecdsa.ts";
import { totalOf } from "../bitcoin/fees.ts";
import { isPsbt, LENIENT, readPsbt, unwrap } from "../bitcoin/psbt.ts";
import { outpointName, parseWhole, type WholeTx } from "../bitcoin/transaction.ts";
import { reasonOf } from "../errors.ts";
import { oneLine } from "../text.ts";
import { reading, VaultError } from "./errors.ts";
import { predictSigned } from "./funding.ts";
import { inputsOf } from "./funding-details.ts";
import { p2wsh } from "./scripts.ts";
import { shardScript } from "./spend.ts";
import type { Coin } from "./tree.ts";
import type { Vault } from "./vault.ts";
import { coldWalletOf } from "./wallets.ts";

export interface Finalised extends WholeTx {
  coins: Coin[];
  fee: bigint;
}

/** What a signer returns: a PSBT, finalised or not, or a raw transaction. */
type Signed = Uint8Array | string;

/** A taproot output's script begins with this. */
const OP_1 = 0x51;

const SIGNED_FILE = "the signed file";

function parseSigned(given: Signed): Transaction {
  const bytes = unwrap(given);
  if (isPsbt(bytes)) return readPsbt(bytes);
  return Transaction.fromRaw(parseWhole(bytes).raw, LENIENT);
}

/** Whatever may be a signature in input `n` of any copy. The caller tries each key on them. */
function candidatesFor(copies: Transaction[], n: number): Uint8Array[] {
  return copies.flatMap((copy) => {
    const { partialSig = [], tapKeySig, finalScriptWitness = [] } = copy.getInput(n);
    return [
      ...partialSig.map(([, signature]) => signature),
      ...(tapKeySig ? [tapKeySig] : []),
      ...finalScriptWitness,
    ];
  });
}

/** One input of a spend. Scripts and amounts come from the store, and never from the PSBT. */
interface UnsignedInput {
  vault: Vault;
  transaction: Transaction;
  coins: Coin[];
  n: number;
  candidates: Uint8Array[];
}

function signaturesBy(
  { transaction, coins, n, candidates }: UnsignedInput,
  keys: Uint8Array[],
  script: Uint8Array,
  needed: number,
): Uint8Array[] {
  const { name, sats } = coins[n] as Coin;
  const digest = transaction.preimageWitnessV0(n, script, SigHash.ALL, sats);
  const found = keys.flatMap((key) => candidates.find((one) => isSignedBy(key, digest, one)) ?? []);
  if (found.length >= needed) return found.slice(0, needed);
  throw new VaultError(
    `${name} has ${found.length} valid signature(s) of the ${needed} that it needs.`,
  );
}

function shardWitness(input: UnsignedInput): Uint8Array[] {
  const { vault, transaction, coins, n } = input;
  const coin = coins[n] as Coin;
  const { sequence = 0 } = transaction.getInput(n);
  if (transaction.version < 2 || sequence < coin.delay || sequence > 0xffff) {
    throw new VaultError(
      `The spend of ${coin.name} has lost its timelock, so no node would take it.`,
    );
  }
  const lock = shardScript(vault, coin);
  const key = Buffer.from(vault.terms.hotKeys[coin.shards[0] - 1] ?? "", "hex");
  return [...signaturesBy(input, [key], lock, 1), lock];
}

function taprootWitness(
  { vault, transaction, coins, n, candidates }: UnsignedInput,
  script: Buffer,
): Uint8Array[] {
  const scripts = coins.map((coin) =>
    coin.kind === "shard" ? p2wsh(shardScript(vault, coin)) : script,
  );
  const amounts = coins.map(({ sats }) => sats);
  const isValid = (signature: Uint8Array): boolean => {
    const type = signature[64] ?? SigHash.DEFAULT;
    if (signature.length !== (type === SigHash.ALL ? 65 : 64)) return false;
    const digest = transaction.preimageWitnessV1(n, scripts, type, amounts);
    return verifySchnorr(digest, script.subarray(2), signature.subarray(0, 64));
  };
  const signature = candidates.find(isValid);
  if (signature) return [signature];
  throw new VaultError(`${coins[n]?.name} has 0 valid signature(s) of the 1 that it needs.`);
}

function coldWitness(input: UnsignedInput): Uint8Array[] {
  const { wallets, terms } = input.vault;
  const { shape, script, keys, redeemScript, witnessScript } = coldWalletOf(wallets, terms.network);
  if (shape.startsWith("tr(")) return taprootWitness(input, script);
  const multisig = witnessScript && OutScript.decode(witnessScript);
  if (witnessScript && multisig?.type === "ms") {
    return [
      Buffer.of(),
      ...signaturesBy(input, multisig.pubkeys, witnessScript, multisig.m),
      witnessScript,
    ];
  }
  const key = keys[0]?.pubkey as Buffer;
  const code = OutScript.encode({ type: "pkh", hash: (redeemScript ?? script).subarray(2) });
  return [...signaturesBy(input, [key], code, 1), key];
}

/** Combines signed copies of a `spendPsbt`, checks each signature, and returns the transaction. */
export function finaliseSpend(vault: Vault, signed: Signed[]): Finalised {
  const copies = signed.map((one) => reading(SIGNED_FILE, () => parseSigned(one)));
  const [transaction] = copies;
  if (!transaction) throw new VaultError("There is nothing to finalise.");
  const unsigned = Buffer.from(transaction.unsignedTx);
  if (!copies.every((copy) => unsigned.equals(copy.unsignedTx))) {
    throw new VaultError("The signed files are not all for the same transaction.");
  }
  const { spends, outputs } = reading(SIGNED_FILE, () => parseWhole(unsigned));
  const coins = spends.map(outpointName).map((outpoint) => {
    const coin = vault.tree.coin(outpoint);
    if (coin?.kind === "shard" || coin?.kind === "cold") return coin;
    throw new VaultError(
      `It spends ${outpoint}, which is neither a shard nor a cold coin of this vault.`,
    );
  });
  const witnesses = coins.map(({ kind }, n) => {
    const input = { vault, transaction, coins, n, candidates: candidatesFor(copies, n) };
    return kind === "shard" ? shardWitness(input) : coldWitness(input);
  });
  const { redeemScript } = coldWalletOf(vault.wallets, vault.terms.network);
  const wrapper = redeemScript && Buffer.concat([Buffer.of(redeemScript.length), redeemScript]);
  const body = RawTx.decode(unsigned);
  const inputs = body.inputs.map((input, n) =>
    wrapper && coins[n]?.kind === "cold" ? { ...input, finalScriptSig: wrapper } : input,
  );
  const raw = Buffer.from(RawTx.encode({ ...body, inputs, segwitFlag: true, witnesses }));
  return { ...parseWhole(raw), coins, fee: totalOf(coins) - totalOf(outputs) };
}

/** Some devices return only their signatures, so what else an input needs comes from `planned`. */
function extract([first, ...others]: Transaction[], planned: Transaction): Buffer {
  try {
    const joined = others.reduce((all, other) => all.combine(other), first as Transaction);
    const isAsPlanned = Buffer.from(joined.unsignedTx).equals(planned.unsignedTx);
    for (const [n, input] of inputsOf(joined).entries()) {
      if (input.finalScriptWitness?.length) continue;
      if (isAsPlanned) joined.updateInput(n, { ...planned.getInput(n), ...input }, true);
      joined.finalizeIdx(n);
    }
    return Buffer.from(joined.toBytes(true, true));
  } catch (error) {
    throw new MalformedError(`it is not fully signed (${oneLine(reasonOf(error))})`);
  }
}

/** Whether a witness has a signature that lets others change the transaction, and so its txid. */
function isMalleable(witness: Buffer[], taproot: boolean): boolean {
  const items = witness.length > 1 ? witness.slice(0, taproot ? -2 : -1) : witness;
  const hasType = (item: Buffer): boolean =>
    taproot ? item.length === 65 : item[0] === 0x30 && item[1] === item.length - 3;
  return items.some((item) => hasType(item) && item.at(-1) !== SigHash.ALL);
}

/** Finalises the signed funding. Refuses it unless it has the txid that the tree was signed for. */
export function finaliseFunding({ tree, funding: { psbt } }: Vault, signed: Signed[]): WholeTx {
  const planned = readPsbt(psbt);
  const funding = reading(SIGNED_FILE, () => parseWhole(extract(signed.map(parseSigned), planned)));
  const { prevouts } = predictSigned(planned);
  const malleable = funding.witnesses.findIndex((witness, n) =>
    isMalleable(witness, prevouts[n]?.script[0] === OP_1),
  );
  if (malleable >= 0) {
    throw new VaultError(
      `Do not broadcast it: input ${malleable} is not signed with SIGHASH_ALL, so anyone could change its txid and strand the coins. Sign it again.`,
    );
  }
  if (funding.txid === tree.funding.txid) return funding;
  throw new VaultError(
    `Do not broadcast it: its txid is ${funding.txid}, and the tree is signed for ${tree.funding.txid}. Whatever it pays to the vault could never be spent.`,
  );
}
