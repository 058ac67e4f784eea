import { address, networks } from "bitcoinjs-lib";
import { eventually } from "./clock.ts";
import { endow } from "./wallet-commands.ts";

const reencode = (text, from, to) =>
  address.fromOutputScript(address.toOutputScript(text, from), to);
export const asTbtc = (text) => reencode(text, networks.regtest, networks.testnet);
export const asRegtest = (text) => reencode(text, networks.testnet, networks.regtest);

export const PASSPHRASE = "a long passphrase for the wallet";

/** Has the node pay a million sats to each of these addresses of an SDK's wallet, and waits for that. */
export async function fund(node, wallet, addresses) {
  const expected = (await wallet.refresh()).confirmedBalance() + addresses.length * 1_000_000;
  await endow(node, addresses.map(asRegtest));
  await eventually(async () => (await wallet.refresh()).confirmedBalance() === expected);
}

/** The node's own reading of a transaction, once that is in its mempool. Its fee is in sats. */
export async function inMempool(node, txid) {
  const { fees, vsize } = await eventually(
    async () => (await node.attempt("getmempoolentry", txid)).result,
  );
  const { vin, vout } = await node.rpc("getrawtransaction", txid, true);
  const sats = (bitcoins) => Math.round(bitcoins * 1e8);
  return {
    vsize,
    fee: sats(fees.base),
    inputs: vin.map((input) => `${input.txid}:${input.vout}`),
    outputs: vout.map(({ value, scriptPubKey }) => ({
      address: address.fromOutputScript(Buffer.from(scriptPubKey.hex, "hex"), networks.testnet),
      amount: sats(value),
    })),
  };
}

/** Mines a transaction that the SDK has sent. Returns the node's reading of it. */
export async function confirm(node, wallet, { txid }) {
  const read = await inMempool(node, txid);
  await node.mine();
  await eventually(async () => (await wallet.getTransfer({ id: txid })).state === "confirmed");
  return read;
}
