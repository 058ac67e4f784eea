import type { Hash } from "../bitcoin/bytes.ts";
import { totalOf } from "../bitcoin/fees.ts";
import { counted } from "../text.ts";
import { blocksLeft, type Holding, nextSteps, type Position, positionOf } from "./position.ts";
import type { Coin, Step, Tree } from "./tree.ts";

/** How many vaults are shown, from the one that holds the coins. The later ones look the same. */
export const LOOKAHEAD = 3;

/** More consecutive shards in the same state than this are drawn as one node. */
const MAX_UNFOLDED_SHARDS = 5;

export interface OutlineNode {
  kind: Coin["kind"] | "step" | "more";
  title: string;
  detail: string;
  /** Part of the path so far, where coins are now, still possible, or ruled out. */
  state: "taken" | "live" | "open" | "closed";
  children: OutlineNode[];
}

class Outliner {
  readonly #tree: Tree;
  readonly #taken: Set<Hash>;
  readonly #holdings: Map<string, Holding>;
  readonly #possible: Set<Hash>;
  readonly #whole: boolean;

  constructor(tree: Tree, position: Position | undefined, whole: boolean) {
    this.#tree = tree;
    this.#whole = whole;
    this.#taken = new Set(position?.path.map(({ step }) => step.txid));
    this.#holdings = new Map(position?.holdings.map((holding) => [holding.coin.outpoint, holding]));
    this.#possible = new Set(
      nextSteps(tree, position ?? positionOf(tree, [])).map(({ step }) => step.txid),
    );
  }

  rows(): OutlineNode[] {
    const rows: OutlineNode[] = [];
    let vault: Coin | undefined = this.#tree.root;
    for (let ahead = 0; vault; ) {
      const [first, last]: [number, number] = vault.shards;
      if (ahead === LOOKAHEAD && !this.#whole) {
        const title = first === last ? vault.name : `${vault.name} to vault-${last}`;
        rows.push({
          kind: "more",
          title,
          detail: "the same again, one shard fewer each time",
          state: "open",
          children: [],
        });
        break;
      }
      const row = this.#coin(vault);
      rows.push(row);
      if (row.state !== "taken") ahead++;
      const release: Step | undefined = this.#tree
        .spendersOf(vault)
        .find(({ kind }) => kind === "release");
      const goesOn: boolean = !!release && this.#stateOf(release, row.state) !== "closed";
      vault = goesOn ? release?.coins.find(({ kind }) => kind === "vault") : undefined;
    }
    return rows;
  }

  #stateOf(step: Step, parent: OutlineNode["state"]): OutlineNode["state"] {
    if (this.#taken.has(step.txid)) return "taken";
    return parent === "open" || this.#possible.has(step.txid) ? "open" : "closed";
  }

  /** A coin's state, and a remark to show after its amount. */
  #stateAndRemark(coin: Coin): [OutlineNode["state"], string] {
    const holding = this.#holdings.get(coin.outpoint);
    if (holding?.spentBy?.isUnannounced) return ["taken", "taken without an announcement"];
    if (holding?.spentBy)
      return ["taken", coin.kind === "shard" ? "spent" : "spent outside the tree"];
    if (this.#tree.spendersOf(coin).some((step) => this.#taken.has(step.txid)))
      return ["taken", ""];
    if (coin.kind !== "shard")
      return [holding ? "live" : "open", holding?.depth === 0 ? "unconfirmed" : ""];
    if (holding?.depth === undefined) return [holding ? "live" : "open", "hot after"];
    return ["live", blocksLeft(coin.delay, holding.depth) > 0 ? "hot in" : "ripe"];
  }

  /** One node for a coin, or for a run of shards in the same state. */
  #coin(first: Coin, run = [first]): OutlineNode {
    const last = run.at(-1) as Coin;
    const [state, remark] = this.#stateAndRemark(first);
    const waitOf = ({ delay, outpoint }: Coin): number =>
      blocksLeft(delay, this.#holdings.get(outpoint)?.depth);
    const from = waitOf(first) === waitOf(last) ? "" : `${waitOf(first).toLocaleString("en")} to `;
    const when = from + counted(waitOf(last), "block");
    const name = first.kind === "vault" ? first.name : first.kind;
    const steps = this.#tree.spendersOf(first).filter(({ kind }) => kind !== "sweep");
    return {
      kind: first.kind,
      title:
        first.kind !== "shard"
          ? name
          : run.length > 1
            ? `shards ${first.shards[0]} to ${last.shards[0]}`
            : `shard ${first.shards[0]}`,
      detail: [
        counted(totalOf(run), "sat"),
        remark.startsWith("hot") ? `${remark} ${when}` : remark,
      ]
        .filter(Boolean)
        .join(", "),
      state,
      children: steps.flatMap((step) => this.#step(step, state, run)),
    };
  }

  #step(step: Step, parent: OutlineNode["state"], run: Coin[] = []): OutlineNode[] {
    const state = this.#stateOf(step, parent);
    const [made] = step.coins;
    if (!made || (state === "closed" && run[0]?.kind !== "vault")) return [];
    const wait = step.wait > 0 && state === "open" ? `after ${counted(step.wait, "block")}` : "";
    const head: OutlineNode = { kind: "step", title: step.kind, detail: wait, state, children: [] };
    if (state === "closed") return [head];
    if (made.kind === "cold" || made.kind === "burnt") {
      // Such a step and its one coin share a node.
      const alike = run.flatMap(
        (coin) => this.#tree.spendersOf(coin).find(({ kind }) => kind === step.kind)?.coins ?? [],
      );
      const node = this.#coin(made, run.length > 1 ? alike : undefined);
      const title =
        { sweep: "sweep to cold", burn: "burn" }[step.kind as string] ??
        `${run.length > 1 ? "each " : ""}to cold`;
      return [{ ...node, title, detail: [node.detail, wait].filter(Boolean).join(", ") }];
    }
    const shards = step.coins.filter(({ kind }) => kind === "shard");
    const sweeps = [...new Set(shards.flatMap((coin) => this.#tree.spendersOf(coin)))].filter(
      ({ kind }) => kind === "sweep",
    );
    const children = [
      ...this.#runsOf(shards).map((one) => this.#coin(one[0] as Coin, one)),
      ...sweeps.flatMap((sweep) => this.#step(sweep, state)),
    ];
    return [{ ...head, children }];
  }

  #runsOf(shards: Coin[]): Coin[][] {
    const appearance = (coin: Coin): string =>
      [coin, ...this.#tree.spendersOf(coin).flatMap(({ coins }) => coins)]
        .map((one) => this.#stateAndRemark(one))
        .join();
    const runs: Coin[][] = [];
    for (const coin of shards) {
      const run = runs.at(-1);
      if (run && appearance(run[0] as Coin) === appearance(coin)) run.push(coin);
      else runs.push([coin]);
    }
    const isLong = (run: Coin[]): boolean => run.length > MAX_UNFOLDED_SHARDS && !this.#whole;
    // The first keeps its own node, because its timelock ends next.
    return runs.flatMap((run) =>
      isLong(run) ? [run.slice(0, 1), run.slice(1)] : run.map((coin) => [coin]),
    );
  }
}

/**
 * A summary of a tree, small enough to read: one row for each vault, whose release leads to the
 * next row. With a position, it marks where the coins are.
 */
export function outlineOf(tree: Tree, position?: Position, { whole = false } = {}): OutlineNode[] {
  return new Outliner(tree, position, whole).rows();
}
