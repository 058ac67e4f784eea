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

interface KeyPair {
  privateKey: Buffer;
  script: Buffer;
}

function pairOf(subkey: Uint8Array, network: NetworkName): KeyPair {
  const privateKey = keyedHash(subkey, Buffer.from(network)).subarray(0, 32);
  const pair = createECDH("secp256k1");
  pair.setPrivateKey(privateKey);
  const digest = ripemd160(hash("sha256", pair.getPublicKey(null, "compressed"), "buffer"));
  return { privateKey, script: Buffer.concat([Buffer.of(0, 20), digest]) };
}

/**
 * A network's hot key, which is derived from the tower's secret. Those of retired secrets are still
 * watched and spent from, but get no change.
 */
export class FeeKey {
  /** P2WPKH, which every node relays. */
  readonly script: Buffer;
  /** By generation. The last is `script`. */
  readonly scripts: Buffer[];
  readonly network: NetworkName;
  readonly #pairs: KeyPair[];

  constructor(secret: Secret, network: NetworkName) {
    this.network = network;
    this.#pairs = secret.generations("fees").map((subkey) => pairOf(subkey, network));
    this.scripts = this.#pairs.map(({ script }) => script);
    this.script = this.scripts.at(-1) as Buffer;
  }

  #pairFor({ name, generation }: Coin): KeyPair {
    const pair = this.#pairs[generation];
    if (!pair) throw new Error(`the fee wallet has no key for its coin ${name}`);
    return pair;
  }

  async address(): Promise<string> {
    return (await addressOf(this.script, this.network)) as string;
  }

  /** They include the private keys, for import into another wallet. The present one is first. */
  async descriptors(): Promise<string[]> {
    const { WIF } = await import("@scure/btc-signer");
    const wif = WIF(NETWORKS[this.network].addresses);
    return this.#pairs.map(({ privateKey }) => `wpkh(${wif.encode(privateKey)})`).reverse();
  }

  async sign({ version, anchor, coins, outputs }: Payment): Promise<WholeTx> {
    const { Transaction } = await import("@scure/btc-signer");
    const { buildUnsigned, finalize } = await import("../../lib/bitcoin/building.ts");
    const inputs = [
      ...(anchor ? [{ ...anchor, name: `${anchor.txid}:${anchor.vout}` }] : []),
      ...coins.map((coin) => ({ ...coin, script: this.#pairFor(coin).script })),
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
      draft.signIdx(this.#pairFor(coins[anchor ? n - 1 : n] as Coin).privateKey, n);
      draft.finalizeIdx(n);
      return { witness: draft.getInput(n).finalScriptWitness ?? [] };
    });
    return finalize(unsigned, satisfactions);
  }
}
