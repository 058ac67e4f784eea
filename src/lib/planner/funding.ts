import { ripemd160 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { RawTx, Script, SigHash, Transaction } from "@scure/btc-signer";
import { scriptOf } from "../bitcoin/addresses.ts";
import { type Hash, hashFromWire, isHash, MalformedError, sha256d } from "../bitcoin/bytes.ts";
import { feeAt, RELAY_RATE, totalOf } from "../bitcoin/fees.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { LENIENT, readPsbt, writePsbt } from "../bitcoin/psbt.ts";
import type { Output } from "../bitcoin/transaction.ts";
import { withGlobalXpubs } from "../bitcoin/xpubs.ts";
import { counted } from "../text.ts";
import { reading, VaultError } from "./errors.ts";
import {
  addParents,
  type FundingDetails,
  FundingWallet,
  inputsOf,
  spentBy,
} from "./funding-details.ts";
import { DUST } from "./layout.ts";
import { REPLACEABLE } from "./plan.ts";
import { UNSPENDABLE } from "./scripts.ts";

/** A fee bump would change the txid, so wallets must not be invited to offer one. */
const NOT_REPLACEABLE = 0xfffffffe;

/** Witness sizes in bytes: a taproot key, a P2WPKH key, and a 2-of-3 multisig. */
const WITNESS_SIZES = { taproot: 66, key: 108, script: 254 };

/** An unsigned PSBT that pays the amount to any address, which the vault's script replaces. */
export interface PsbtFunding extends FundingDetails {
  psbt: Uint8Array | string;
  /** Which output, if the amount does not tell. */
  output?: number | undefined;
}

/** Segwit coins, to make the PSBT from. */
export interface CoinFunding extends FundingDetails {
  coins: { txid: Hash; vout: number; sats: bigint; address: string }[];
  /** The change address. Without an amount, all of the coins go into the vault. */
  change?: string | undefined;
}

export interface Funding {
  /** Unsigned, in base64. */
  psbt: string;
  vout: number;
}

/** A funding transaction whose output at `vout` does not have the vault's script yet. */
export interface FundingTemplate {
  psbt: Transaction;
  vout: number;
  amount: bigint;
  /** To be added to the PSBT's global ones. */
  xpubs?: string[];
}

type Input = ReturnType<Transaction["getInput"]>;

function prevoutOf(input: Input, n: number): Output {
  const output = spentBy(input);
  if (output) return { sats: output.amount, script: Buffer.from(output.script) };
  throw new MalformedError(
    `input ${n} does not say which coin it spends, so its txid could change`,
  );
}

function witnessSizeOf(program: Uint8Array): number | undefined {
  const start = Buffer.from(program).toString("hex", 0, 2);
  if (program.length === 22 && start === "0014") return WITNESS_SIZES.key;
  if (program.length !== 34) return undefined;
  return start === "0020"
    ? WITNESS_SIZES.script
    : start === "5120"
      ? WITNESS_SIZES.taproot
      : undefined;
}

/** An input's scriptSig and witness size once signed. Refuses an input whose txid is malleable. */
function signedForm(input: Input, n: number): { scriptSig: Uint8Array; witnessSize: number } {
  const { script } = prevoutOf(input, n);
  const { redeemScript = Buffer.of(), sighashType = SigHash.ALL } = input;
  if (sighashType !== SigHash.ALL && sighashType !== SigHash.DEFAULT) {
    throw new MalformedError(
      `input ${n} would not sign the whole transaction, so its txid could change`,
    );
  }
  // Segwit inside P2SH has just one valid scriptSig, so that too is known ahead.
  const wrapped = script.equals(
    Script.encode(["HASH160", ripemd160(sha256(redeemScript)), "EQUAL"]),
  );
  const witnessSize = witnessSizeOf(wrapped ? redeemScript : script);
  if (witnessSize)
    return { scriptSig: wrapped ? Script.encode([redeemScript]) : Buffer.of(), witnessSize };
  throw new MalformedError(
    `input ${n} is not shown to be segwit, so its txid could change and strand the coins. Move that coin to a segwit address first`,
  );
}

/** The txid, fee and size that a PSBT will have once it is signed. `vsize` is an estimate. */
export function predictSigned(psbt: Transaction) {
  const inputs = inputsOf(psbt);
  if (inputs.length === 0) throw new MalformedError("it spends nothing");
  const forms = inputs.map(signedForm);
  const unsigned = RawTx.decode(psbt.unsignedTx);
  const stripped = RawTx.encode({
    ...unsigned,
    inputs: unsigned.inputs.map((input, n) => ({
      ...input,
      finalScriptSig: forms[n]?.scriptSig as Uint8Array,
    })),
  });
  const spends = unsigned.inputs.map(
    ({ txid, index }) => `${Buffer.from(txid).toString("hex")}:${index}`,
  );
  if (new Set(spends).size < spends.length) throw new MalformedError("it spends a coin twice");
  const outputs = unsigned.outputs.map(({ amount, script }) => ({
    sats: amount,
    script: Buffer.from(script),
  }));
  return {
    txid: hashFromWire(sha256d(stripped)),
    fee: totalOf(inputs.map(prevoutOf)) - totalOf(outputs),
    strippedSize: stripped.length,
    vsize: stripped.length + Math.ceil(forms.reduce((sum, form) => sum + form.witnessSize, 2) / 4),
    spends,
    prevouts: inputs.map(prevoutOf),
    outputs,
  };
}

type DescribeInputs = (psbt: Transaction) => void;

function templateFromPsbt(
  given: PsbtFunding,
  amount: bigint | undefined,
  describeInputs: DescribeInputs,
): FundingTemplate {
  const psbt = readPsbt(given.psbt);
  const isSigned = (input: Input): boolean =>
    [
      input.partialSig,
      input.tapKeySig,
      input.tapScriptSig,
      input.finalScriptSig,
      input.finalScriptWitness,
    ].some((part) => part?.length);
  if (inputsOf(psbt).some(isSigned)) {
    throw new MalformedError(
      "it is signed already. Give an unsigned one, and sign what Belfry hands back",
    );
  }
  describeInputs(psbt);
  const [chosen, another] = [...predictSigned(psbt).outputs.entries()].filter(
    ([vout, { sats }]) => vout === (given.output ?? vout) && sats === (amount ?? sats),
  );
  if (another)
    throw new MalformedError(
      "several outputs could be meant for the vault. Say which, by its amount or its number",
    );
  if (chosen) return { psbt, vout: chosen[0], amount: chosen[1].sats };
  const meant = ["output", given.output, amount !== undefined && `of ${counted(amount, "sat")}`];
  throw new MalformedError(`it has no ${meant.filter((word) => word || word === 0).join(" ")}`);
}

async function scriptAt(address: string, network: NetworkName): Promise<Buffer> {
  const script = await scriptOf(address, network);
  if (script) return script;
  throw new VaultError(`An address of the funding is not one of ${network}.`);
}

async function templateFromCoins(
  { coins, change }: CoinFunding,
  { network, feeRate, amount }: FundingRequest,
  describeInputs: DescribeInputs,
): Promise<FundingTemplate> {
  const psbt = new Transaction(LENIENT);
  for (const { txid, vout, sats, address } of coins) {
    if (!isHash(txid)) throw new VaultError("A coin's txid must be 64 hex digits.");
    const witnessUtxo = { script: await scriptAt(address, network), amount: sats };
    psbt.addInput({ txid, index: vout, witnessUtxo });
  }
  describeInputs(psbt);
  const changeScript = change === undefined ? undefined : await scriptAt(change, network);
  if (changeScript && amount === undefined)
    throw new VaultError("A change address needs an amount to vault.");
  for (const script of [UNSPENDABLE, ...(changeScript ? [changeScript] : [])])
    psbt.addOutput({ script, amount: 0n });
  const free =
    totalOf(coins) - feeAt(feeRate, reading("the coins", () => predictSigned(psbt)).vsize);
  const vaulted = amount ?? free;
  const rest = free - vaulted;
  if (vaulted <= 0n || rest < (changeScript ? DUST : 0n)) {
    throw new VaultError(
      `The coins do not cover the amount${changeScript ? ", some change" : ""} and the fee: they leave ${counted(free, "sat")}.`,
    );
  }
  if (!changeScript && rest >= DUST) {
    throw new VaultError(
      `${counted(rest, "sat")} would be left over. Give a change address, or no amount.`,
    );
  }
  psbt.updateOutput(0, { amount: vaulted });
  if (changeScript) psbt.updateOutput(1, { amount: rest });
  return { psbt, vout: 0, amount: vaulted };
}

interface FundingRequest {
  network: NetworkName;
  feeRate: number;
  amount?: bigint | undefined;
}

export async function fundingTemplate(
  given: PsbtFunding | CoinFunding,
  request: FundingRequest,
): Promise<FundingTemplate> {
  const wallet =
    given.wallet === undefined ? undefined : new FundingWallet(given.wallet, request.network);
  function describeInputs(psbt: Transaction): void {
    addParents(psbt, given);
    wallet?.describeInputs(psbt);
  }
  const template =
    "coins" in given
      ? await templateFromCoins(given, request, describeInputs)
      : reading("the funding PSBT", () => templateFromPsbt(given, request.amount, describeInputs));
  wallet?.describeChange(template.psbt, template.vout);
  return { ...template, xpubs: wallet?.xpubs ?? [] };
}

export function payToVault(
  { psbt, vout, amount, xpubs = [] }: FundingTemplate,
  script: Buffer,
): Funding {
  // Clear the old address's derivation paths, or a signer would take the vault for its own change.
  const notes = Object.keys(psbt.getOutput(vout)).map((field) => [field, undefined]);
  psbt.updateOutput(vout, { ...Object.fromEntries(notes), script, amount });
  for (const [n, { sequence = 0 }] of inputsOf(psbt).entries()) {
    if (sequence === REPLACEABLE) psbt.updateInput(n, { sequence: NOT_REPLACEABLE });
  }
  const { fee, vsize } = predictSigned(psbt);
  if (fee >= feeAt(RELAY_RATE, vsize))
    return { psbt: withGlobalXpubs(writePsbt(psbt), xpubs), vout };
  throw new VaultError(
    `The funding would pay ${counted(fee, "sat")} for about ${vsize} vB. Nodes may not relay that, and it can never be replaced. Make it with a higher fee.`,
  );
}
