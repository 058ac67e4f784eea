// What a past transaction took from a wallet, where the coins that it spent were never recorded.
import type { Payment, Prevout } from "../../../core/chain/sources/history.ts";
import type { Tx } from "../../../core/store/store.ts";
import { sum } from "../../../lib/amounts.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { totalOf } from "../../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { isTaprootScript } from "../../../lib/bitcoin/spent-script.ts";
import { lookUp } from "../fingerprints.ts";
import type { Wallet } from "../wallet.ts";
import type { BitcoinFacts } from "./facts.ts";
import { fingerprintOf } from "./scripts.ts";

export type Flow = Pick<BitcoinFacts, "received" | "spent" | "ownInputs" | "unpriced">;

/** Each account of a transaction may miss some of the wallet's coins, but none has too many. */
export function greatestFlow(first: Flow, ...others: (Flow | undefined)[]): Flow {
  const flows = [first, ...others].filter((flow) => flow !== undefined);
  const most = (side: "received" | "spent"): string =>
    flows.reduce((a, b) => (BigInt(a[side]) >= BigInt(b[side]) ? a : b))[side];
  const ownInputs = Math.max(...flows.map((flow) => flow.ownInputs));
  const isPriced = flows.some((flow) => flow.ownInputs === ownInputs && !flow.unpriced);
  const unpriced = isPriced ? undefined : true;
  return { received: most("received"), spent: most("spent"), ownInputs, unpriced };
}

async function usesTaproot({ db }: Tx, wallet_id: number): Promise<boolean> {
  const scripts = db.selectFrom("wallet_scripts").select("script");
  const firsts = await scripts.where((eb) => eb.and({ wallet_id, position: 0 })).execute();
  return firsts.some(({ script }) => isTaprootScript(script));
}

/** Reads a payment's `context`. The shape is left out unless the wallet's part in it is certain. */
export async function flowInContext(
  tx: Tx,
  wallet: Wallet,
  { context }: Payment,
): Promise<{ flow: Flow; shape?: Pick<BitcoinFacts, "whole" | "payee"> } | undefined> {
  if (!context) return undefined;
  const { inputs, outputs } = context;
  const scripts = [...inputs, ...outputs].map(({ script }) => script).filter(Buffer.isBuffer);
  const prints = scripts.map((script) => fingerprintOf(script));
  const own = new Set(
    (await lookUp(tx, "wallet_scripts", prints))
      .filter(({ wallet_id }) => wallet_id === wallet.id)
      .map(({ script }) => Buffer.from(script).toString("hex")),
  );
  const isOwn = ({ script }: Prevout): boolean =>
    Buffer.isBuffer(script) && own.has(script.toString("hex"));

  const spent = inputs.filter(isOwn);
  const paid = totalOf(outputs);
  const unpriced = spent.some(({ sats }) => sats === undefined);
  const paidAlone = spent.length === inputs.length;
  const flow = {
    received: String(totalOf(outputs.filter(isOwn))),
    spent: String(unpriced && paidAlone ? paid : sum(spent.map(({ sats }) => sats ?? 0n))),
    ownInputs: spent.length,
    unpriced,
  };
  const mayBeOwn =
    inputs.some(({ script }) => script === undefined) ||
    (inputs.some(({ script }) => script === "taproot") && (await usesTaproot(tx, wallet.id)));
  if (mayBeOwn || (unpriced && !paidAlone)) return { flow };
  const [largest] = outputs.filter((one) => !isOwn(one)).sort((a, b) => Number(b.sats - a.sats));
  const payee = largest && (await addressOf(largest.script, wallet.network as NetworkName));
  return { flow, shape: { whole: { inputs: inputs.length, paid: String(paid) }, payee } };
}
