// Validates a transaction from its bytes and Belfry's own records, trusting nothing from its
// builder.
import { RawTx } from "@scure/btc-signer";
import { Refusal } from "../../../core/http/refusal.ts";
import { dustFor } from "../../../lib/bitcoin/chain-codes.ts";
import { outpointName, parseWhole } from "../../../lib/bitcoin/transaction.ts";
import { counted } from "../../../lib/text.ts";
import type { Draft } from "../chain-signer.ts";
import type { Effects } from "../effects.ts";
import { MAX_INPUTS } from "../orders.ts";
import { bitcoinEffects } from "./effects.ts";
import { type OwnCoin, type SpendBody, txidOf, type WalletCoins } from "./wallet-coins.ts";

const NO_RELATIVE_LOCK = 2 ** 31;
const MAX_STANDARD_VSIZE = 100_000;
const OP_RETURN = 0x6a;

/**
 * Looks up coins by `txid:vout`, and throws if one is unusable. Those reserved for `rootId` are
 * usable.
 */
export async function usableCoins(
  walletCoins: WalletCoins,
  names: string[],
  rootId: number | undefined,
): Promise<OwnCoin[]> {
  const known = new Map(
    (await walletCoins.list(names.map((name) => txidOf({ name })))).map((coin) => [
      coin.name,
      coin,
    ]),
  );
  return names.map((name) => {
    const coin = known.get(name);
    const refusal = (why: string, code = "COIN_UNUSABLE"): Refusal =>
      new Refusal(409, `The coin ${name} ${why}.`, { code });
    if (!coin) throw refusal("is not an unspent coin of this wallet");
    if (coin.frozen) throw refusal("is frozen by screening");
    if (coin.immature) throw refusal("is a mined reward that has not matured");
    if (coin.rootId !== undefined && coin.rootId !== rootId)
      throw refusal(`is set aside for spend ${coin.rootId}`, "RESERVED");
    if (coin.leaving && coin.rootId === undefined) throw refusal("is being spent already");
    return coin;
  });
}

/**
 * A timelocked transaction could be sent after a freeze, and outside the window of any spending
 * limit.
 */
function requireValidNow(unsigned: Buffer, height: number): void {
  const { version, lockTime, inputs } = RawTx.decode(unsigned);
  if (version !== 1 && version !== 2)
    throw new Refusal(400, "The transaction's version must be 1 or 2.");
  const waits = inputs.some(
    ({ sequence }) => sequence < NO_RELATIVE_LOCK && (sequence & 0xffff) > 0,
  );
  // A lock time names the last block that may not hold the transaction, so the tip is the highest.
  if (!waits && lockTime <= height) return;
  const detail = waits ? "" : ` Its lock time is ${lockTime}, and the tip is at ${height}.`;
  throw new Refusal(
    400,
    `The transaction has a timelock. Belfry signs only what can be sent now.${detail}`,
  );
}

export async function validateTransaction(
  walletCoins: WalletCoins,
  unsigned: Buffer,
  height: number,
  rootId?: number,
): Promise<Draft> {
  const { txid, spends, outputs } = parseWhole(unsigned);
  const names = spends.map(outpointName);
  if (names.length > MAX_INPUTS)
    throw new Refusal(400, `A spend may have at most ${MAX_INPUTS} inputs.`);
  if (new Set(names).size < names.length)
    throw new Refusal(400, "The transaction spends one coin twice.");
  if (outputs.length === 0) throw new Refusal(400, "The transaction has no outputs.");
  requireValidNow(unsigned, height);
  const dust = outputs.find(
    ({ sats, script }) => script[0] !== OP_RETURN && sats < dustFor(script),
  );
  if (dust)
    throw new Refusal(
      400,
      `An output of ${counted(dust.sats, "sat")} is too small to relay. The least is ${dustFor(dust.script)}.`,
    );

  const coins = await usableCoins(walletCoins, names, rootId);
  const isOwn = (await walletCoins.pathsOf(outputs)).map(Boolean);
  const effects = await bitcoinEffects(walletCoins.wallet.network, coins, outputs, isOwn);
  const { amount, vsize } = effects.fee as NonNullable<Effects["fee"]>;
  if (vsize > MAX_STANDARD_VSIZE) throw new Refusal(400, "The transaction is too large to relay.");
  if (BigInt(amount) <= 0n)
    throw new Refusal(400, "The transaction pays no fee, or more than its coins hold.");
  const body: SpendBody = {
    unsigned: unsigned.toString("hex"),
    coins: coins.map(({ name, sats, chain, position }) => ({
      name,
      sats: String(sats),
      chain,
      position,
    })),
  };
  const claims = coins.filter((coin) => coin.rootId === undefined).map(({ name }) => name);
  return { digest: txid, body: JSON.stringify(body), effects, claims };
}
