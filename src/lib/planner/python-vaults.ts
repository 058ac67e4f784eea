// Reads the transaction-store.json of python-vaults, the prototype of this design. Its transactions
// are given our names, so that the same commands work on it.
import { Script, SigHash, Transaction } from "@scure/btc-signer";
import { z } from "zod";
import type { Hash } from "../bitcoin/bytes.ts";
import { isSignedBy } from "../bitcoin/ecdsa.ts";
import { totalOf } from "../bitcoin/fees.ts";
import { LENIENT } from "../bitcoin/psbt.ts";
import { delayOf, MAX_RELATIVE_DELAY } from "../bitcoin/timelocks.ts";
import { outpointName, parseWhole, type WholeTx } from "../bitcoin/transaction.ts";
import { oneLine } from "../text.ts";
import { parseShape, reading, VaultError } from "./errors.ts";
import { p2wsh } from "./scripts.ts";
import { hex, txid } from "./terms.ts";
import { type Coin, makerOf, type Step, Tree, voutOf } from "./tree.ts";

export interface Prototype {
  tree: Tree;
}

export const PROTOTYPE_WARNING =
  "This tree is from python-vaults. Its keys may be the prototype's public ones, its transactions pay no fee and do not relay, and its burns are in the same file.";

const KINDS: Record<string, Coin["kind"]> = {
  BasicPresignedScriptTemplate: "vault",
  ShardScriptTemplate: "shard",
  ColdStorageScriptTemplate: "cold",
  BurnUnspendableScriptTemplate: "burnt",
};

const listedTxSchema = z.object({
  name: z.string(),
  txid,
  outputs: z.record(
    z.string(),
    z.object({ script_template_name: z.string(), amount: z.int().nonnegative() }),
  ),
  bitcoin_transaction: hex.optional(),
});

/** A transaction of the file, checked against the txid and amounts stated beside it. */
interface ListedTx extends WholeTx {
  title: string;
  /** The kind of each output. Undefined is an anchor. */
  kinds: (Coin["kind"] | undefined)[];
}

function parseListedTx(listed: z.infer<typeof listedTxSchema>): ListedTx {
  const { name, txid, outputs, bitcoin_transaction = "" } = listed;
  const title = `“${oneLine(name)}” (${txid})`;
  const whole = reading(title, () => parseWhole(Buffer.from(bitcoin_transaction, "hex")));
  if (whole.txid !== txid) throw new VaultError(`${title} has another txid than it states.`);
  if (whole.outputs.some(({ sats }, vout) => sats !== BigInt(outputs[vout]?.amount ?? -1))) {
    throw new VaultError(`${title} pays other amounts than it states.`);
  }
  const kinds = whole.outputs.map((_, vout) => KINDS[outputs[vout]?.script_template_name ?? ""]);
  return { ...whole, title, kinds };
}

function kindOf({ kinds, title }: ListedTx): Step["kind"] {
  if (kinds.includes("burnt")) return "burn";
  if (kinds.includes("cold")) return "cold";
  return title.includes("stipend") ? "split" : "release";
}

/** `delays` are read from the scripts that spenders reveal, by outpoint. */
function stepOf(listedTx: ListedTx, spent: Coin, delays: Map<string, number>): Step {
  const { txid, raw, outputs, kinds } = listedTx;
  const [kind, [first, last]] = [kindOf(listedTx), spent.shards];
  const name = `${spent.name}/${kind}`;
  let shard = first;
  const coins = outputs.flatMap(({ sats }, vout): Coin[] => {
    const outpoint = `${txid}:${vout}`;
    const base = { outpoint, sats, delay: 0 };
    const made = kinds[vout];
    if (!made) return [];
    if (made === "vault")
      return [{ ...base, kind: made, name: `vault-${first + 1}`, shards: [first + 1, last] }];
    if (made !== "shard") return [{ ...base, kind: made, name, shards: spent.shards }];
    const number = shard++;
    const delay = delays.get(outpoint) ?? 0;
    const shardName = `${kind}-${first}/shard-${number}`;
    return [{ ...base, kind: made, name: shardName, shards: [number, number], delay }];
  });
  const { sequence = 0 } = Transaction.fromRaw(raw, LENIENT).getInput(0);
  return {
    ...{ name, kind, txid, raw, coins },
    spends: listedTx.spends.map(outpointName),
    wait: sequence <= MAX_RELATIVE_DELAY ? sequence : 0,
    fee: spent.sats - totalOf(outputs),
    anchor: kinds[0] ? undefined : outputs[0]?.sats,
  };
}

export async function readPrototype(json: unknown[]): Promise<Prototype> {
  const listed = parseShape("the store", z.array(listedTxSchema), json);
  // The first entry only stands for the user's coin.
  const [first, ...others] = listed.slice(1).map(parseListedTx);
  const vout = first?.kinds.indexOf("vault") ?? -1;
  const sats = first?.outputs[vout]?.sats;
  if (!first || sats === undefined)
    throw new VaultError("Cannot use the store: it has no funding transaction.");
  const delays = new Map<string, number>();
  for (const { spends, witnesses } of others) {
    delays.set(
      outpointName(spends[0] as Buffer),
      (await delayOf(witnesses[0]?.at(-1) ?? Buffer.of())) ?? 0,
    );
  }
  const count = Math.max(
    ...others.map(({ kinds }) => kinds.filter((kind) => kind === "shard").length),
    1,
  );
  const root: Coin = {
    outpoint: `${first.txid}:${vout}`,
    name: "vault-1",
    kind: "vault",
    sats,
    shards: [1, count],
    delay: 0,
  };
  const coins = new Map([[root.outpoint, root]]);
  const steps = others.map((listedTx) => {
    const spent =
      listedTx.spends.length === 1 && coins.get(outpointName(listedTx.spends[0] as Buffer));
    if (!spent)
      throw new VaultError(
        `${listedTx.title} does not spend one coin of the transactions before it.`,
      );
    const step = stepOf(listedTx, spent, delays);
    for (const coin of step.coins) coins.set(coin.outpoint, coin);
    return step;
  });
  const given = Object.values(listed[0]?.outputs ?? {}).map(({ amount }) => ({
    sats: BigInt(amount),
  }));
  const funding: Step = {
    name: "funding",
    kind: "funding",
    txid: first.txid,
    raw: first.raw,
    wait: 0,
    coins: [root],
    spends: first.spends.map(outpointName),
    fee: totalOf(given) - totalOf(first.outputs),
    anchor: first.kinds[0] ? undefined : first.outputs[0]?.sats,
  };
  return { tree: new Tree("regtest", funding, steps) };
}

/** Checks that each witness shows its coin's script, and that two of that script's keys signed. */
export function verifyPrototype({ tree }: Prototype): void {
  const parsed = new Map<Hash, WholeTx>(
    tree.steps.map(({ txid, raw }) => [txid, parseWhole(raw as Buffer)]),
  );
  for (const { name, txid, spends } of tree.steps.slice(1)) {
    const { raw, witnesses } = parsed.get(txid) as WholeTx;
    const [outpoint = ""] = spends;
    const [witness = []] = witnesses;
    const spent = parsed.get(makerOf(outpoint))?.outputs[voutOf(outpoint)];
    const lock = witness.at(-1) ?? Buffer.of();
    if (!spent?.script.equals(p2wsh(lock)))
      throw new VaultError(`${name} does not show the script of the coin that it spends.`);
    const transaction = Transaction.fromRaw(raw, LENIENT);
    const digest = transaction.preimageWitnessV0(0, lock, SigHash.ALL, spent.sats);
    const keys = Script.decode(lock).filter((item) => item instanceof Uint8Array);
    const signers = witness
      .slice(0, -1)
      .filter((item) => item.length > 1)
      .map((signature) => keys.findIndex((key) => isSignedBy(key, digest, signature)));
    if (new Set(signers).size < 2 || signers.includes(-1))
      throw new VaultError(`${name} has a bad signature.`);
  }
}
