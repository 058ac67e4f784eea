// Sharded vaults, and a thief who opens them and takes each shard as soon as it is ripe.
import { outpointNamed, parseWhole } from "../dist/lib/bitcoin/transaction.js";
import { createVault, finaliseFunding, writeGuardFile } from "../dist/lib/planner/index.js";
import { coinOf, optionsOf, PAYER } from "../testkit/wallets.js";

const isLive = ({ kind }) => kind === "vault" || kind === "shard";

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
    this.#racing = this.#racing.filter(({ tree }) => {
      const coins = this.#coinsOf(tree);
      for (const { kind, outpoint, depth, delay } of coins) {
        // A vault that a release leaves is opened no further, so it falls due with the first shard.
        if (
          isLive({ kind }) &&
          !outpoint.startsWith(tree.step("funding").txid) &&
          depth >= Math.max(delay, this.lockBlocks)
        )
          chain.broadcast(chain.spend(outpointNamed(outpoint)));
      }
      // No reorg reaches ten blocks deep.
      return coins.some((coin) => isLive(coin) || coin.depth < 10);
    });
  }

  /** Where a vault's money is, by the blocks alone. What left the tree is of the kind "stolen". */
  #coinsOf(tree, step = tree.step("funding")) {
    const depthAt = (height = Number.POSITIVE_INFINITY) => this.chain.height + 1 - height;
    return step.coins.flatMap((coin) => {
      const { tx, height } = this.chain.spenderOf(outpointNamed(coin.outpoint)) ?? {};
      if (height === undefined)
        return { ...coin, depth: depthAt(this.chain.find(step.txid)?.height) };
      const next = tree.step(tx.txid);
      return next ? this.#coinsOf(tree, next) : { kind: "stolen", depth: depthAt(height) };
    });
  }

  get isUndecided() {
    return this.#racing.some(({ tree }) => this.#coinsOf(tree).some(isLive));
  }

  async audit() {
    const counts = { lost: 0, silent: 0, misreported: 0 };
    const stories = [];
    for (const { id, tree, opening } of this.#opened) {
      if (this.#coinsOf(tree).some(({ kind }) => kind !== "cold")) counts.lost++;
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
