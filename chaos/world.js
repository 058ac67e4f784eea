// Owners who register and a chain on which thieves strike, with a record of what each is owed.
import { setTimeout } from "node:timers/promises";
import { PracticePhone } from "../dist/demo/index.js";
import { groupBy } from "../dist/lib/batches.js";

export class World {
  /** Registrations that were answered 200. */
  promised = [];
  refused = 0;
  reorgs = 0;
  #stolen = new Set();
  #untouched = [];
  #running = true;

  /** Each of `parties` has its own `actions`, and may act before each block. */
  constructor({ chain, instances, paced, fundsVaults }, parties, dice) {
    Object.assign(this, { chain, instances, paced, fundsVaults });
    this.loops = [
      ...parties
        .flatMap(({ actions }) => actions)
        .map(([who, pause, act]) => this.#repeat(pause, () => act(dice(who)))),
      this.#repeat(80, () => this.#register(dice("owners"))),
      this.#repeat(150, () => this.#steal(dice("thieves"))),
      this.#repeat(1500, () => {
        for (const party of parties) party.beforeBlock?.(dice("fees"));
        this.#mine(dice("miners"));
      }),
    ];
  }

  async stop() {
    this.#running = false;
    await Promise.all(this.loops);
    this.chain.mine();
  }

  get thefts() {
    return this.#stolen.size;
  }

  /** The pushes that each promise and theft call for, against those that Expo got. */
  audit(delivered) {
    const pushes = groupBy(delivered, ({ to, data }) => `${to} ${data.vaultId}`);
    const owed = this.promised.filter(({ vault }) => this.#stolen.has(vault));
    const missed = owed.filter(
      ({ phone, vault }) => !pushes.has(`${phone.pushToken} ${vault.vaultId}`),
    );
    const stolenIds = new Set([...this.#stolen].map(({ vaultId }) => vaultId));
    const unfounded = delivered.filter(({ data }) => !stolenIds.has(data.vaultId));
    return {
      owed: owed.length,
      missed: missed.length,
      unfounded: unfounded.length,
      duplicates: delivered.length - pushes.size,
    };
  }

  async #repeat(pause, action) {
    while (this.#running) await Promise.all([action(), setTimeout(this.paced(pause))]);
  }

  async #register({ pick, below }) {
    const vault = this.chain.newVault({ triggers: 1 + below(5) });
    if (this.fundsVaults) this.chain.broadcast(vault.commitment);
    this.#untouched.push(vault);
    const phone = new PracticePhone(`${pick(this.instances).url}/regtest`, `phone-${below(200)}`);
    const reply = phone.register([vault]).then(
      ({ status }) => (status === 200 ? this.promised.push({ phone, vault }) : this.refused++),
      () => this.refused++,
    );
    this.loops?.push(reply);
  }

  #steal({ below, pick }) {
    // Half of the thefts strike the newest vault, to race its registration.
    const at = below(2) ? this.#untouched.length - 1 : below(this.#untouched.length || 1);
    const [vault] = this.#untouched.splice(at, 1);
    if (!vault) return;
    this.#stolen.add(vault);
    if (below(10)) this.chain.broadcast(pick(vault.triggers));
    else this.chain.mine([...this.#unmined(vault.commitment), pick(vault.triggers)]);
  }

  #unmined(transaction) {
    return this.chain.mempool.has(transaction.txid) ? [transaction] : [];
  }

  /** A reorg returns its transactions to the mempool, as a node's does, so every theft lasts. */
  #mine({ below }) {
    if (below(4)) return this.chain.mine();
    const depth = 1 + below(5);
    const undone = this.chain.blocks
      .slice(-depth)
      .flatMap(({ transactions }) => transactions.slice(1));
    const waiting = new Set(undone.flatMap((tx) => this.chain.familyOf(tx)));
    const firstBlock = [...this.chain.mempool.values()].filter((tx) => !waiting.has(tx));
    this.chain.reorg({ depth, firstBlock });
    for (const tx of undone) this.chain.broadcast(tx);
    this.reorgs++;
  }
}
