import { createECDH, hash } from "node:crypto";
import { ripemd160 } from "@noble/hashes/legacy.js";
import { keyedHash, type Secret } from "../../core/store/secret.ts";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import type { Anchor } from "../../lib/bitcoin/anchors.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { NETWORKS, type NetworkName } from "../../lib/bitcoin/networks.ts";
import {
  type Output,
  outpointNamed,
  parseWhole,
  splitOutpoint,
  type WholeTx,
} from "../../lib/bitcoin/transaction.ts";
import type { Coin } from "./selection.ts";

const REPLACEABLE = 0xfffffffd;

export interface Payment {
  version: number;
  anchor?: Anchor & { txid: Hash };
  coins: Coin[];
  outputs: Output[];
}

/** A network's one hot key. It comes from the tower's secret, so a backup of that covers it. */
export class FeeKey {
  /** P2WPKH, which every node relays. */
  readonly script: Buffer;
  readonly network: NetworkName;
  readonly #privateKey: Buffer;

  constructor(secret: Secret, network: NetworkName) {
    this.network = network;
    this.#privateKey = keyedHash(secret.subkey("fees"), Buffer.from(network)).subarray(0, 32);
    const pair = createECDH("secp256k1");
    pair.setPrivateKey(this.#privateKey);
    const digest = ripemd160(hash("sha256", pair.getPublicKey(null, "compressed"), "buffer"));
    this.script = Buffer.concat([Buffer.of(0, 20), digest]);
  }

  async address(): Promise<string> {
    return (await addressOf(this.script, this.network)) as string;
  }

  /** The key itself, for another wallet. */
  async descriptor(): Promise<string> {
    const { WIF } = await import("@scure/btc-signer");
    return `wpkh(${WIF(NETWORKS[this.network].addresses).encode(this.#privateKey)})`;
  }

  async sign({ version, anchor, coins, outputs }: Payment): Promise<WholeTx> {
    const { RawTx, Transaction } = await import("@scure/btc-signer");
    const draft = new Transaction({ version, allowUnknownOutputs: true, allowUnknownInputs: true });
    const own = coins.map(({ name, sats }) => {
      return { ...splitOutpoint(outpointNamed(name)), sats, script: this.script };
    });
    for (const { txid, vout, sats, script } of anchor ? [anchor, ...own] : own) {
      draft.addInput({
        txid,
        index: vout,
        sequence: REPLACEABLE,
        witnessUtxo: { script, amount: sats },
      });
    }
    for (const { script, sats } of outputs) draft.addOutput({ script, amount: sats });
    const witnesses: Uint8Array[][] = anchor ? [anchor.witness] : [];
    // The library will not finish an input whose witness is empty, as P2A's is.
    for (let n = witnesses.length; n < draft.inputsLength; n++) {
      draft.signIdx(this.#privateKey, n);
      draft.finalizeIdx(n);
      witnesses.push(draft.getInput(n).finalScriptWitness ?? []);
    }
    const whole = { ...RawTx.decode(draft.unsignedTx), segwitFlag: true, witnesses };
    return parseWhole(Buffer.from(RawTx.encode(whole)));
  }
}
