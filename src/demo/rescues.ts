import { gzipSync } from "node:zlib";
import { SigHash, Transaction } from "@scure/btc-signer";
import { hash160 } from "@scure/btc-signer/utils.js";
import { pointFromScalar, sign } from "tiny-secp256k1";
import { PAY_TO_ANCHOR } from "../lib/bitcoin/anchors.ts";
import { toScriptSignature } from "../lib/bitcoin/ecdsa.ts";
import { feeAt } from "../lib/bitcoin/fees.ts";
import { LENIENT } from "../lib/bitcoin/psbt.ts";
import { type Output, outpoint, parseWhole } from "../lib/bitcoin/transaction.ts";
import type { PracticeChain, PracticeVault } from "./chain.ts";
import { buildTransaction, type PracticeTx } from "./transactions.ts";

const COLD = Buffer.concat([Buffer.of(0, 20), Buffer.alloc(20, 0xc0)]);

/** Anyone may know it: it signs only on the practice chain. */
const RESCUE_KEY = Buffer.alloc(32, 7);
const RESCUE_PUBLIC_KEY = Buffer.from(pointFromScalar(RESCUE_KEY) as Uint8Array);

const SIGNATURE_SIZE = 72;

/** Every signature has the same size, so that a rescue's fee can be set before it is signed. */
function signatureOf({ raw }: PracticeTx, script: Buffer, sats: bigint): Buffer {
  const digest = Transaction.fromRaw(raw, LENIENT).preimageWitnessV0(0, script, SigHash.ALL, sats);
  for (let tries = 0; ; tries++) {
    const signature = toScriptSignature(sign(digest, RESCUE_KEY, Buffer.alloc(32, tries)));
    if (signature.length === SIGNATURE_SIZE) return signature;
  }
}

export interface PracticeRescue extends PracticeTx {
  fee: bigint;
  feeRate: number;
}

export interface RescuableVault extends PracticeVault {
  /** By trigger, the cheapest first. */
  ladders: Record<string, PracticeRescue[]>;
  /** What the app's Delegate exports. */
  file: Buffer;
}

interface RescuableOptions {
  triggers?: number;
  /** In sat/vB. */
  rates?: number[];
  lockBlocks?: number;
  /** Gives each rescue a P2A output. */
  anchored?: boolean;
}

/** The app's older vaults: 60 rates from 1 to 10,000 sat/vB. */
const DEFAULT_FEE_RATES = Array.from({ length: 60 }, (_, n) => 10_000 ** (n / 59));

/** A hot key after the delay, or the rescue's key at once. */
function delayedScript(lockBlocks: number): Buffer {
  const digits = Buffer.of(lockBlocks & 0xff, lockBlocks >> 8, 0).subarray(
    0,
    lockBlocks < 128 ? 1 : lockBlocks < 32_768 ? 2 : 3,
  );
  const delay =
    lockBlocks <= 16 ? Buffer.of(0x50 + lockBlocks) : Buffer.of(digits.length, ...digits);
  const [hot, panic] = [
    "02".padEnd(66, "a"),
    Buffer.from(hash160(RESCUE_PUBLIC_KEY)).toString("hex"),
  ];
  return Buffer.from(`21${hot}ac6476a914${panic}88ac67${delay.toString("hex")}b268`, "hex");
}

/** A vault with its rescues, as the Rewind app makes it. Nothing is broadcast. */
export function newRescuable(chain: PracticeChain, options: RescuableOptions = {}): RescuableVault {
  const {
    triggers: count = 2,
    rates = DEFAULT_FEE_RATES,
    lockBlocks = 432,
    anchored = false,
  } = options;
  const { vaultId, commitment } = chain.newVault({ triggers: 0 });
  const [{ sats, script }] = parseWhole(commitment.raw).outputs as [Output];
  const triggers = Array.from({ length: count }, (_, n) =>
    buildTransaction(
      [outpoint(commitment.txid, 0)],
      [{ sats: sats - 200n * BigInt(n + 1), script }],
    ),
  );
  const lock = delayedScript(lockBlocks);
  const ladderOf = ({ txid, raw }: PracticeTx): PracticeRescue[] => {
    const [coin] = parseWhole(raw).outputs as [Output];
    const paying = (fee: bigint, signature: Buffer = Buffer.alloc(SIGNATURE_SIZE)): PracticeTx => {
      const anchor = anchored ? [{ sats: fee === 0n ? 0n : 330n, script: PAY_TO_ANCHOR }] : [];
      const cold = { sats: coin.sats - fee - (anchor[0]?.sats ?? 0n), script: COLD };
      return buildTransaction([outpoint(txid, 0)], [cold, ...anchor], {
        witness: [signature, RESCUE_PUBLIC_KEY, Buffer.of(), lock],
        version: fee === 0n ? 3 : 2,
      });
    };
    const { vsize } = parseWhole(paying(0n).raw);
    return rates.map((feeRate) => {
      const fee = feeAt(feeRate, vsize);
      return { ...paying(fee, signatureOf(paying(fee), lock, coin.sats)), fee, feeRate };
    });
  };
  const ladders = Object.fromEntries(triggers.map((trigger) => [trigger.txid, ladderOf(trigger)]));
  const trigger = triggers[0] as PracticeTx;
  return { vaultId, commitment, triggers, trigger, ladders, file: exported(ladders) };
}

export function exported(
  ladders: Record<string, Pick<PracticeRescue, "raw" | "fee" | "feeRate">[]>,
): Buffer {
  const entries = Object.entries(ladders).map(([trigger, rescues]) => [
    trigger,
    rescues.map(({ raw, fee, feeRate }) => ({
      txHex: raw.toString("hex"),
      fee: Number(fee),
      feeRate,
    })),
  ]);
  const file = {
    version: "rewbtc_rescue_v0",
    readme: ["For practice."],
    networkId: "REGTEST",
    rescueTxMap: Object.fromEntries(entries),
  };
  return gzipSync(JSON.stringify(file, null, 2));
}
