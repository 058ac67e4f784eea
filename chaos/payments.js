// A client of the co-signer. It sends each invoice twice at once, and again until it has an answer.
import { waitFor } from "../bench/rig.js";
import { parseWhole } from "../dist/lib/bitcoin/transaction.js";
import { DAY } from "../dist/lib/clock.js";
import { KEYS, PAYEE, scriptOf, signPsbt } from "../testkit/signer.js";

/** An invoice is known by its amount, which is this much more than its number. */
const BASE = 50_000;

export class Payments {
  #invoice = 0;

  /** The limit allows `allowed` invoices, so that a run reaches it. */
  constructor({ chain, owner }, allowed) {
    Object.assign(this, { chain, owner, allowed, limit: allowed * (BASE + 10_000) });
  }

  async prepare() {
    const { chain, owner, allowed, limit } = this;
    const { id } = await owner.call("guarded-wallets", {
      name: "Till",
      network: "regtest",
      ...KEYS,
    });
    this.path = `guarded-wallets/${id}`;
    const { address } = await owner.call(`${this.path}/addresses`, {});
    chain.mine([chain.pay(scriptOf(address), ...Array(2 * allowed + 10).fill(100_000n))]);
    await waitFor(async () => (await owner.call(this.path)).balances[0].available !== "0");
    await owner.call("rules", {
      type: "velocity",
      limit: String(limit),
      windowMs: DAY,
      action: "deny",
    });
  }

  get actions() {
    return [["payers", 500, (dice) => this.#payNext(dice)]];
  }

  async #payNext({ pick }) {
    const spends = await Promise.all([this.#pay(pick), this.#pay(pick)]);
    if (spends.some((spend) => spend && spend.state !== "unsigned")) this.#invoice++;
  }

  async #pay(pick) {
    const recipients = [{ address: PAYEE.address, amount: String(BASE + this.#invoice) }];
    const once = { "x-idempotency-key": `invoice ${this.#invoice}` };
    // Above the highest fee that the run asks for.
    const spend = await this.owner.attempt(
      pick,
      `${this.path}/spends`,
      { recipients, feeRate: 21 },
      once,
    );
    if (spend?.state !== "unsigned") return spend;
    return this.owner.attempt(pick, `spends/${spend.id}/sign`, { psbt: signPsbt(spend.psbt) });
  }

  /** Goes on, if the faults ended before the limit was reached. */
  async finish(dice) {
    await waitFor(async () => {
      await this.#payNext(dice);
      return (this.#invoice - 1) * BASE > this.limit;
    });
  }

  async audit() {
    const { chain, owner, limit } = this;
    const amounts = chain
      .historyOf((script) => script.equals(PAYEE.script))
      .flatMap(({ tx }) => parseWhole(tx.raw).outputs)
      .flatMap(({ script, sats }) => (script.equals(PAYEE.script) ? Number(sats) : []));
    const twice = amounts.length - new Set(amounts).size;
    const over = Math.max(amounts.reduce((sum, amount) => sum + amount, 0) - limit, 0);
    const count = async (state) =>
      (await owner.call(`spends?state=${state}&limit=200`)).spends.length;
    const [unsent, denied] = [await count("signed"), await count("denied")];
    return {
      line: `payments co-signed twice: ${twice} of ${amounts.length}, ${over} sats past the limit, and ${unsent} never sent`,
      tried: Math.min(amounts.length, denied),
      failures: twice + over + unsent,
    };
  }
}
