// Hardware wallets sign only a PSBT that has its keys' origins and its inputs' parent transactions.
// A vault is made offline, so where its funding lacks those, the owner has to supply them.
import type { Transaction } from "@scure/btc-signer";
import { MalformedError } from "../bitcoin/bytes.ts";
import { derive, scriptAt } from "../bitcoin/descriptors.ts";
import { readExport } from "../bitcoin/exports/index.ts";
import type { NetworkName } from "../bitcoin/networks.ts";
import { readPsbt, unwrap } from "../bitcoin/psbt.ts";
import { outputsOf, scanTransaction } from "../bitcoin/transaction.ts";
import { hasGlobalXpubs } from "../bitcoin/xpubs.ts";
import { counted } from "../text.ts";
import { keyFieldsOf, xpubsIn } from "./derivations.ts";
import { reading, VaultError } from "./errors.ts";

/** How far along each of the wallet's chains an address is looked for. */
const SEARCHED = 1000;

const WALLET = "the funding wallet";

export interface FundingDetails {
  /** The wallet that has the coins, as its public export or descriptor. */
  wallet?: string | undefined;
  /** The transactions that made the coins, in binary or hex. */
  parents?: (Uint8Array | string)[] | undefined;
}

type Input = ReturnType<Transaction["getInput"]>;

export const inputsOf = (psbt: Transaction): Input[] =>
  Array.from({ length: psbt.inputsLength }, (_, n) => psbt.getInput(n));

export const spentBy = ({ witnessUtxo, nonWitnessUtxo, index = 0 }: Input) =>
  nonWitnessUtxo?.outputs[index] ?? witnessUtxo;

function readParent(given: Uint8Array | string): { txid: string; stripped: Buffer } {
  try {
    return scanTransaction(unwrap(given));
  } catch (error) {
    if (!(error instanceof MalformedError)) throw error;
    throw new VaultError("A parent is not a whole transaction, in binary or hex.");
  }
}

/** Refuses a parent that disagrees with what the PSBT says of a coin. */
export function addParents(psbt: Transaction, { parents = [] }: FundingDetails): void {
  for (const { txid, stripped } of parents.map(readParent)) {
    const children = [...inputsOf(psbt).entries()].filter(
      ([, input]) => Buffer.from(input.txid ?? []).toString("hex") === txid,
    );
    if (children.length === 0)
      throw new VaultError(`The funding spends no coin of the parent ${txid}.`);
    for (const [n, { index = 0, witnessUtxo: said }] of children) {
      const coin = outputsOf(stripped)[index];
      if (!coin) throw new VaultError(`The parent ${txid} has no output ${index}.`);
      if (said && !coin.script.equals(said.script))
        throw new VaultError(`By its parent, the coin ${txid}:${index} is at another address.`);
      if (said && coin.sats !== said.amount) {
        throw new VaultError(
          `By its parent, the coin ${txid}:${index} holds ${counted(coin.sats, "sat")}, and not ${counted(said.amount, "sat")}.`,
        );
      }
      const witnessUtxo = { amount: coin.sats, script: coin.script };
      psbt.updateInput(n, { nonWitnessUtxo: stripped, witnessUtxo });
    }
  }
}

/** Finds the funding's addresses in the wallet's descriptors, and adds their keys to the PSBT. */
export class FundingWallet {
  /** Those of the addresses that were found, each after its origin. */
  readonly xpubs: string[] = [];
  readonly #network: NetworkName;
  /** Each chain's descriptor, and the scripts that have been derived from it so far. */
  readonly #chains: { descriptor: string; scripts: Buffer[] }[];

  constructor(given: string, network: NetworkName) {
    const { accounts, networks } = reading(WALLET, () => readExport(given, "a public key"));
    if (!networks.includes(network))
      throw new VaultError(`Cannot use ${WALLET}: it is not for ${network}.`);
    this.#network = network;
    this.#chains = accounts
      .flatMap(({ branches }) => branches)
      .map(({ descriptor }) => ({ descriptor, scripts: [scriptAt(descriptor, network)] }));
  }

  describeInputs(psbt: Transaction): void {
    for (const [n, input] of inputsOf(psbt).entries()) {
      const script = spentBy(input)?.script;
      const fields = script && this.#fieldsFor(script, input);
      if (fields) psbt.updateInput(n, fields);
      else if (script) {
        throw new VaultError(
          `The coin of input ${n} is at none of the first ${SEARCHED} addresses of ${WALLET}.`,
        );
      }
    }
  }

  /** Without this, a signer shows the change as a second payment. */
  describeChange(psbt: Transaction, vaultOutput: number): void {
    for (let n = 0; n < psbt.outputsLength; n++) {
      const output = psbt.getOutput(n);
      const fields = n !== vaultOutput && output.script && this.#fieldsFor(output.script, output);
      if (fields) psbt.updateOutput(n, fields);
    }
  }

  /** Only the fields that are not `present`: a wallet's own draft knows best. */
  #fieldsFor(script: Uint8Array, present: object): object | undefined {
    const found = this.#find(script);
    if (!found) return undefined;
    const { descriptor, index } = found;
    const derived = reading(WALLET, () => derive(descriptor, this.#network, index));
    if (derived.keys.length === 0 || /^tr\(.*,/.test(derived.shape)) {
      throw new VaultError(
        `Cannot use ${WALLET}: it has to show its keys, and in taproot have no script. Give a draft PSBT from that wallet instead.`,
      );
    }
    this.xpubs.push(...xpubsIn(descriptor));
    const fields = Object.entries(keyFieldsOf(derived));
    return Object.fromEntries(fields.filter(([name, value]) => value && !(name in present)));
  }

  #find(script: Uint8Array): { descriptor: string; index: number } | undefined {
    const ofItsType = this.#chains.filter(
      ({ scripts: [first] }) => first?.length === script.length && first[0] === script[0],
    );
    for (let index = 0; index < SEARCHED; index++) {
      for (const { descriptor, scripts } of ofItsType) {
        if (descriptor.includes("*")) scripts[index] ??= scriptAt(descriptor, this.#network, index);
        if (scripts[index]?.equals(script)) return { descriptor, index };
      }
    }
    return undefined;
  }
}

/** Which of the details a funding PSBT is still without. */
export function detailsLacking(base64: string): (keyof FundingDetails)[] {
  const inputs = inputsOf(readPsbt(base64));
  const lacksKeys = inputs.some(
    ({ bip32Derivation, tapBip32Derivation, witnessScript }) =>
      !(bip32Derivation ?? tapBip32Derivation) || (witnessScript && !hasGlobalXpubs(base64)),
  );
  // A taproot signature commits to every amount, so it needs no proof of them.
  const lacksParents =
    !inputs.every(({ nonWitnessUtxo }) => nonWitnessUtxo) &&
    !inputs.every(({ tapInternalKey }) => tapInternalKey);
  return [...(lacksKeys ? ["wallet" as const] : []), ...(lacksParents ? ["parents" as const] : [])];
}
