// A cold wallet, and a thief who takes its coins one by one.
import { waitFor } from "../bench/rig.js";
import { outpoint } from "../dist/lib/bitcoin/transaction.js";
import { wallet } from "../testkit/wallets.js";

const COLD = wallet("savings");
const COINS = 1000;

export class ColdWallet {
  #thefts = [];

  constructor({ chain, owner }) {
    Object.assign(this, { chain, owner });
  }

  async prepare() {
    this.savings = this.chain.pay(COLD.script, ...Array(COINS).fill(9000n));
    await this.owner.call("wallets", { address: COLD.address, cold: true });
    this.chain.mine([this.savings]);
    await waitFor(async () => (await this.#balance()) === 9000 * COINS);
  }

  get actions() {
    return [["wallet thieves", 1500, () => this.#steal()]];
  }

  #steal() {
    if (this.#thefts.length === COINS) return;
    this.#thefts.push(this.chain.spend(outpoint(this.savings.txid, this.#thefts.length)));
    this.chain.broadcast(this.#thefts.at(-1));
  }

  async #balance() {
    return Number((await this.owner.call(`wallets/${COLD.address}/summary`)).balance.confirmed);
  }

  async audit() {
    const rung = this.owner.heard
      .filter(({ data }) => data.anomalyType === "cold_spend")
      .map(({ data }) => data.txHash);
    const stolen = this.#thefts.map(({ txid }) => txid);
    const missed = stolen.filter((txid) => !rung.includes(txid)).length;
    // The co-signer's wallet is cold too, so this counts an alert about a payment that it signed.
    const unfounded = rung.filter((txid) => !stolen.includes(txid)).length;
    const off = (await this.#balance()) - 9000 * (COINS - stolen.length);
    return {
      line: `cold spends missed: ${missed} of ${stolen.length}, ${unfounded} false, and the balance ${off} sats off`,
      tried: stolen.length,
      failures: missed + unfounded + Math.abs(off),
    };
  }
}
