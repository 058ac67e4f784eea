// A vault with real keys and a real timelock, in the Rewind app's script. bitcoinjs-lib builds it.
import { secp256k1 } from "@noble/curves/secp256k1.js";
import { crypto, opcodes, payments, script, Transaction } from "bitcoinjs-lib";
import { exported } from "../src/demo/index.ts";
import { spend } from "./regtest.js";

export const ANCHORS = {
  p2a: Buffer.from("51024e73", "hex"),
  p2wsh: Buffer.concat([Buffer.of(0, 32), crypto.sha256(Buffer.of(0x51))]),
};

const wrapped = (tx) => ({ tx, txid: tx.getId(), raw: Buffer.from(tx.toBuffer()) });

function keyPair(seed) {
  const secret = crypto.sha256(Buffer.from(seed));
  const pubkey = secp256k1.getPublicKey(secret);
  function sign(tx, code, value) {
    const digest = tx.hashForWitnessV0(0, code, value, Transaction.SIGHASH_ALL);
    const signature = secp256k1.sign(digest, secret, { prehash: false });
    return script.signature.encode(signature, Transaction.SIGHASH_ALL);
  }
  return { pubkey, sign, output: Buffer.from(payments.p2wpkh({ pubkey }).output) };
}

/** Pays amounts from one of the node's coins to a script. */
export async function payment(node, output, ...amounts) {
  const { tx } = spend(await node.coin());
  for (const amount of amounts) tx.addOutput(output, amount);
  tx.outs[0].value -= amounts.reduce((sum, amount) => sum + amount);
  return wrapped(tx);
}

/** A child that anyone could put on a rescue's anchor. `padding` makes it large. */
export async function rivalChild(node, rescue, { fee, padding = 0 }) {
  const { tx } = spend(await node.coin(), {
    fee: fee - rescue.tx.outs[1].value,
    outputs: 1 + padding,
  });
  tx.version = rescue.tx.version;
  const index = tx.addInput(rescue.tx.getHash(), 1, 0xfffffffd);
  if (ANCHORS.p2wsh.equals(rescue.tx.outs[1].script)) tx.setWitness(index, [Buffer.of(0x51)]);
  return wrapped(tx);
}

export async function signedVault(node, shape = {}) {
  const { lockBlocks = 24, rates = [2, 5, 12, 30, 75, 190, 480], anchor, version = 2 } = shape;
  const commitment = spend(await node.coin());
  await node.mineOnly([commitment]);
  const [hot, panic, cold] = ["hot", "panic", "cold"].map((role) =>
    keyPair(role + commitment.txid),
  );
  const { OP_CHECKSIG, OP_NOTIF, OP_DUP, OP_HASH160, OP_EQUALVERIFY, OP_ELSE, OP_ENDIF } = opcodes;
  const code = script.compile([
    ...[hot.pubkey, OP_CHECKSIG, OP_NOTIF],
    ...[OP_DUP, OP_HASH160, crypto.hash160(panic.pubkey), OP_EQUALVERIFY, OP_CHECKSIG],
    ...[OP_ELSE, script.number.encode(lockBlocks), opcodes.OP_CHECKSEQUENCEVERIFY, OP_ENDIF],
  ]);
  const triggers = [20_000n, 400_000n].map((fee) => {
    const { tx } = spend(commitment, { fee });
    tx.outs[0].script = payments.p2wsh({ redeem: { output: code } }).output;
    return wrapped(Object.assign(tx, { version }));
  });

  function leave({ tx: trigger }, { to, fee, sequence, extra = [], witness }) {
    const { value } = trigger.outs[0];
    const tx = Object.assign(new Transaction(), { version });
    tx.addInput(trigger.getHash(), 0, sequence);
    tx.addOutput(to, value - fee - (extra[1] ?? 0n));
    if (extra[0]) tx.addOutput(...extra);
    tx.setWitness(0, [...witness((key) => key.sign(tx, code, value)), code]);
    return wrapped(tx);
  }
  const ladderOf = (trigger) =>
    rates.map((feeRate) => {
      const fee = BigInt(feeRate * (anchor ? 175 : 130));
      const extra = anchor && [ANCHORS[anchor], fee === 0n ? 0n : 330n];
      const witness = (sign) => [sign(panic), panic.pubkey, Buffer.of()];
      return {
        ...leave(trigger, { to: cold.output, fee, sequence: 0xfffffffd, extra, witness }),
        fee,
        feeRate,
      };
    });
  const ladders = Object.fromEntries(triggers.map((trigger) => [trigger.txid, ladderOf(trigger)]));
  const [trigger] = triggers;
  return {
    ...{ triggers, trigger, ladders, rescues: ladders[trigger.txid], file: exported(ladders) },
    theft: leave(trigger, {
      to: hot.output,
      fee: 5000n,
      sequence: lockBlocks,
      witness: (sign) => [sign(hot)],
    }),
    /** What the node's own books say that the cold address holds. */
    async coldSats() {
      const found = await node.rpc("scantxoutset", "start", [
        `raw(${cold.output.toString("hex")})`,
      ]);
      return BigInt(Math.round(found.total_amount * 1e8));
    },
  };
}
