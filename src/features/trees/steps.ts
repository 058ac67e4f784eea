// A tree of 100 shards has over 5,000 steps, so only those near its coins are ever read.
import { setImmediate } from "node:timers/promises";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Step, Tree } from "../../lib/planner/index.ts";
import { storedStep } from "./step-text.ts";
import { planner, type TreeRow } from "./trees.ts";

/** The parent of a funding. */
const NOBODY = "";

export class Steps {
  readonly #db: Db;
  readonly #secret: Secret;
  readonly #treeRow: TreeRow;

  constructor(db: Db, secret: Secret, treeRow: TreeRow) {
    this.#db = db;
    this.#secret = secret;
    this.#treeRow = treeRow;
  }

  async find(txid: Hash): Promise<Step | undefined> {
    return (await this.#read("txid", [txid]))[0];
  }

  childrenOf(txids: Hash[]): Promise<Step[]> {
    return this.#read("parent", txids);
  }

  /** The part of the tree that leads to these transactions, with every step that can follow any of it. */
  async around(txids: Hash[]): Promise<Tree> {
    const { Tree, parentOf } = await planner();
    const parents = new Set([NOBODY]);
    for (let next = [this.#treeRow.coin.slice(0, 64), ...txids]; next.length > 0; ) {
      const found = await this.#read("txid", [...new Set(next)]);
      for (const { txid } of found) parents.add(txid);
      next = found.map(parentOf).filter((txid) => !parents.has(txid));
    }
    const steps = await this.childrenOf([...parents]);
    const funding = steps.find(({ kind }) => kind === "funding") as Step;
    return new Tree(
      this.#treeRow.network,
      funding,
      steps.filter((step) => step !== funding),
    );
  }

  /** The funding, and every split and release. */
  async openings(): Promise<Tree> {
    const { Tree, isOpening } = await planner();
    const steps = await this.childrenOf([NOBODY]);
    // The list grows as it is walked, by what follows from each vault.
    for (const { txid, coins } of steps) {
      if (coins.some(({ kind }) => kind === "vault"))
        steps.push(...(await this.childrenOf([txid])).filter(isOpening));
      await setImmediate();
    }
    return new Tree(this.#treeRow.network, steps[0] as Step, steps.slice(1));
  }

  async #read(by: "txid" | "parent", txids: Hash[]): Promise<Step[]> {
    const all = this.#db
      .selectFrom("tree_steps")
      .select(["tree_id", "txid", "step_sealed"])
      .where("tree_id", "=", this.#treeRow.id);
    const rows = await inBatches(txids, (batch) => all.where(by, "in", batch).execute());
    return rows
      .map((row) => this.#secret.unsealJson("tree_steps.step_sealed", row, storedStep))
      .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  }
}
