import { createECDH, hash } from "node:crypto";
import { ripemd160 } from "@noble/hashes/legacy.js";
import { keyedHash, type Secret } from "../../core/store/secret.ts";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import type { Anchor } from "../../lib/bitcoin/anchors.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { NETWORKS, type NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Output, WholeTx } from "../../lib/bitcoin/transaction.ts";
import type { Coin } from "./coins.ts";

export interface Payment {
  version: number;
  anchor?: Anchor & { txid: Hash };
  coins: Coin[];
  outputs: Output[];
}

/** A network's one hot key. It is derived from the tower's secret, so it needs no backup of its own. */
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

  /** Includes the private key, for import into another wallet. */
  async descriptor(): Promise<string> {
    const { WIF } = await import("@scure/btc-signer");
    return `wpkh(${WIF(NETWORKS[this.network].addresses).encode(this.#privateKey)})`;
  }

  async sign({ version, anchor, coins, outputs }: Payment): Promise<WholeTx> {
    const { Transaction } = await import("@scure/btc-signer");
    const { buildUnsigned, finalize } = await import("../../lib/bitcoin/building.ts");
    const inputs = [
      ...(anchor ? [{ ...anchor, name: `${anchor.txid}:${anchor.vout}` }] : []),
      ...coins.map((coin) => ({ ...coin, script: this.script })),
    ];
    const spends = inputs.map(({ name }) => name);
    const unsigned = buildUnsigned(version, spends, outputs);
    const draft = Transaction.fromRaw(unsigned, {
      allowUnknownOutputs: true,
      allowUnknownInputs: true,
    });
    for (const [n, { script, sats }] of inputs.entries())
      draft.updateInput(n, { witnessUtxo: { script, amount: sats } });
    const satisfactions = inputs.map((_, n) => {
      // The library cannot finalize an input whose witness is empty, as P2A's is.
      if (anchor && n === 0) return { witness: anchor.witness };
      draft.signIdx(this.#privateKey, n);
      draft.finalizeIdx(n);
      return { witness: draft.getInput(n).finalScriptWitness ?? [] };
    });
    return finalize(unsigned, satisfactions);
  }
}
