// Sharded vaults, and a thief who opens them and takes each shard as soon as it is ripe.
import { outpointNamed, parseWhole } from "../dist/lib/bitcoin/transaction.js";
import { createVault, finaliseFunding, writeGuardFile } from "../dist/lib/planner/index.js";
import { coinOf, optionsOf, PAYER } from "../testkit/wallets.js";

export class Trees {
  #guarded = [];
  #opened = [];
  #racing = [];

  constructor({ chain, owner, lockBlocks }) {
    Object.assign(this, { chain, owner, lockBlocks });
  }

  /** Even a short run, in which no upload gets through, has some to open. */
  async prepare() {
    for (let n = 0; n < 3; n++) await this.#guard({ pick: ([first]) => first });
    this.chain.mine();
  }

  get actions() {
    return [
      ["planners", 3000, (dice) => this.#guard(dice)],
      ["tree thieves", 3500, (dice) => this.#open(dice)],
    ];
  }

  async #guard({ pick }) {
    const { chain } = this;
    const coin = chain.pay(PAYER.script, 10_000_000n);
    const terms = { funding: coinOf(coin.txid), delay: this.lockBlocks };
    const { vault } = await createVault(optionsOf(terms));
    chain.broadcast(coin);
    chain.broadcast(finaliseFunding(vault, [PAYER.sign(vault.funding.psbt)]));
    const guarded = await this.owner.attempt(pick, "trees", writeGuardFile(vault));
    if (guarded) this.#guarded.push({ id: guarded.id, tree: vault.tree });
  }

  #open({ pick }) {
    const guarded = this.#guarded.shift();
    if (!guarded) return;
    const opening = guarded.tree.step(`vault-1/${pick(["split", "release"])}`);
    this.chain.broadcast(parseWhole(opening.raw));
    this.#opened.push({ ...guarded, opening });
    this.#racing.push(this.#opened.at(-1));
  }

  beforeBlock() {
    const { chain } = this;
    this.#racing = this.#racing.filter(({ opening }) => {
      const depth =
        chain.height + 1 - (chain.find(opening.txid)?.height ?? Number.POSITIVE_INFINITY);
      for (const coin of this.#unspent(opening))
        if (depth >= Math.max(coin.delay, this.lockBlocks))
          chain.broadcast(chain.spend(outpointNamed(coin.outpoint)));
      // No reorg reaches ten blocks deep.
      return opening.coins.some((coin) => !(chain.height - this.#spenderOf(coin)?.height >= 10));
    });
  }

  #spenderOf({ outpoint }) {
    return this.chain.spenderOf(outpointNamed(outpoint));
  }

  #unspent({ coins }) {
    return coins.filter((coin) => this.#spenderOf(coin)?.height === undefined);
  }

  get isUndecided() {
    return this.#racing.some(({ opening }) => this.#unspent(opening).length > 0);
  }

  async audit() {
    const counts = { lost: 0, silent: 0, misreported: 0 };
    const stories = [];
    for (const { id, tree, opening } of this.#opened) {
      const isCold = (coin) => tree.step(this.#spenderOf(coin)?.tx.txid)?.coins[0].kind === "cold";
      if (!opening.coins.every(isCold)) counts.lost++;
      if (!this.owner.heard.some(({ data }) => data.txid === opening.txid)) counts.silent++;
      const { status, balances } = await this.owner.call(`trees/${id}`);
      if (status === "secured" && balances.spent === "0") continue;
      counts.misreported++;
      stories.push(`  tree ${id} is ${status}, with ${JSON.stringify(balances)}`);
    }
    const { lost, silent, misreported } = counts;
    return {
      line: `pushes to cold lost: ${lost} of ${this.#opened.length}, ${silent} unalerted, and ${misreported} misreported`,
      tried: this.#opened.length,
      failures: lost + silent + misreported,
      stories,
    };
  }
}
