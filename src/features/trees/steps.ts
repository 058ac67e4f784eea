// A tree of 100 shards has over 5,000 steps, so only those near its coins are ever read.
import { setImmediate } from "node:timers/promises";
import { z } from "zod";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import { inBatches } from "../../lib/batches.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { Step, Tree } from "../../lib/planner/index.ts";
import { planner, type TreeRow } from "./trees.ts";

// A step as it is sealed and stored.

export function stepText({
  name,
  kind,
  txid,
  spends,
  wait,
  fee,
  coins,
  anchor,
  raw,
}: Step): string {
  const step = { name, kind, txid, spends, wait, fee, coins, anchor, raw: raw?.toString("base64") };
  return JSON.stringify(step, (_, value) => (typeof value === "bigint" ? String(value) : value));
}

const sats = z.string().transform(BigInt);

const storedStep: z.ZodType<Step> = z
  .object({
    name: z.string(),
    kind: z.enum(["funding", "cold", "split", "release", "sweep", "burn"]),
    txid: z.string(),
    spends: z.array(z.string()),
    wait: z.int(),
    fee: sats,
    coins: z.array(
      z.object({
        outpoint: z.string(),
        name: z.string(),
        kind: z.enum(["vault", "shard", "cold", "burnt"]),
        sats,
        shards: z.tuple([z.int(), z.int()]),
        delay: z.int(),
      }),
    ),
    anchor: sats.optional(),
    raw: z.string().optional(),
  })
  .transform(({ anchor, raw, ...step }) => {
    return { ...step, anchor, raw: raw ? Buffer.from(raw, "base64") : undefined };
  });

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
