import { Transaction } from "@scure/btc-signer";
import { scriptOf } from "../bitcoin/addresses.ts";
import type { Hash } from "../bitcoin/bytes.ts";
import { feeAt, RELAY_RATE, totalOf } from "../bitcoin/fees.ts";
import { LENIENT, writePsbt } from "../bitcoin/psbt.ts";
import { withGlobalXpubs } from "../bitcoin/xpubs.ts";
import { counted } from "../text.ts";
import { derivationsOf, keyFieldsOf, xpubsIn } from "./derivations.ts";
import { VaultError } from "./errors.ts";
import { predictSigned } from "./funding.ts";
import { DUST } from "./layout.ts";
import { type Draft, REPLACEABLE } from "./plan.ts";
import { p2wsh } from "./scripts.ts";
import { checkPayees } from "./store.ts";
import { type Coin, makerOf, voutOf } from "./tree.ts";
import type { Vault } from "./vault.ts";
import { coldWalletOf, hotKeyOf } from "./wallets.ts";

type InputUpdate = Parameters<Transaction["addInput"]>[0];

/** An input, with the most bytes that its witness can take. */
type SizedInput = [InputUpdate, number];

const SIGNATURE = 73;

export interface SpendOptions {
  /** Shards, or cold coins, by name or outpoint. */
  coins: string[];
  /** The address that gets all of it, less the fee. */
  to: string;
  /** In sat/vB. By default the vault's own. */
  feeRate?: number | undefined;
}

export interface Unsigned {
  /** In base64. */
  psbt: string;
  txid: Hash;
  sats: bigint;
  fee: bigint;
}

/** The witness script of a shard. */
export function shardScript({ tree }: Vault, coin: Coin): Buffer {
  const push = tree.spendersOf(coin).find(({ kind }) => kind === "cold") as Draft;
  return push.inputs[0]?.lock as Buffer;
}

function shardInput(vault: Vault, coin: Coin): SizedInput {
  const lock = shardScript(vault, coin);
  const input = {
    sequence: coin.delay,
    witnessUtxo: { amount: coin.sats, script: p2wsh(lock) },
    witnessScript: lock,
    bip32Derivation: derivationsOf([hotKeyOf(vault.wallets, vault.terms.network, coin.shards[0])]),
  };
  return [input, 2 + SIGNATURE + lock.length];
}

function coldInput({ wallets, terms }: Vault, coin: Coin): SizedInput {
  const cold = coldWalletOf(wallets, terms.network);
  const { shape, script, witnessScript } = cold;
  const witnessUtxo = { amount: coin.sats, script };
  const input = { sequence: REPLACEABLE, witnessUtxo, ...keyFieldsOf(cold) };
  if (shape.startsWith("tr(")) return [input, 67];
  const signers = Number(/multi\((\d+)/.exec(shape)?.[1] ?? 1);
  return [input, 1 + signers * SIGNATURE + (witnessScript ? 4 + witnessScript.length : 34)];
}

/** A PSBT that spends shards with the hot key, or cold coins with the cold keys. */
export async function spendPsbt(vault: Vault, options: SpendOptions): Promise<Unsigned> {
  const { tree, terms } = vault;
  const { feeRate = terms.feeRate } = options;
  checkPayees(vault);
  if (!(feeRate >= RELAY_RATE && Number.isFinite(feeRate)))
    throw new VaultError(`The fee rate must be at least ${RELAY_RATE} sat/vB.`);
  const script = await scriptOf(options.to.trim(), terms.network);
  if (!script) throw new VaultError(`The destination is not an address of ${terms.network}.`);
  const named = options.coins.map((which) => {
    const coin = tree.coin(which);
    if (coin?.kind === "shard" || coin?.kind === "cold") return coin;
    throw new VaultError(`${which} is neither a shard nor a cold coin of this vault.`);
  });
  const coins = [...new Set(named)];
  if (coins.length === 0) throw new VaultError("There is no coin to spend.");

  const psbt = new Transaction(LENIENT);
  let witnesses = 2;
  for (const coin of coins) {
    const [input, size] = (coin.kind === "shard" ? shardInput : coldInput)(vault, coin);
    const txid = makerOf(coin.outpoint);
    // Hardware wallets want the whole parent, to be sure of the amount.
    const nonWitnessUtxo = (tree.step(txid) as Draft).unsigned;
    psbt.addInput({ ...input, txid, index: voutOf(coin.outpoint), nonWitnessUtxo });
    witnesses += size;
  }
  psbt.addOutput({ script, amount: 0n });
  const fee = feeAt(feeRate, predictSigned(psbt).strippedSize + Math.ceil(witnesses / 4));
  const sats = totalOf(coins) - fee;
  if (sats < DUST || sats < fee) {
    throw new VaultError(
      `A fee of ${counted(fee, "sat")} would eat the ${counted(totalOf(coins), "sat")}. Use a lower fee rate.`,
    );
  }
  psbt.updateOutput(0, { amount: sats });
  const { hot, cold } = vault.wallets;
  const xpubs = coins.flatMap(({ kind }) => xpubsIn(kind === "shard" ? hot : cold));
  return {
    psbt: withGlobalXpubs(writePsbt(psbt), xpubs),
    txid: predictSigned(psbt).txid,
    sats,
    fee,
  };
}
