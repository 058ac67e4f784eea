import type { Command } from "commander";
import {
  balancesOf,
  blocksLeft,
  type Holding,
  isOpening,
  nextSteps,
  type Position,
  type Prototype,
  positionOf,
  stepsToCold,
  type Tree,
  unspentIn,
  type Vault,
} from "../../lib/planner/index.ts";
import { counted } from "../../lib/text.ts";
import { type ChainView, locateUnlessOffline, NO_COINS } from "./chain.ts";
import { blocks, describeTerms, effectOf, sats } from "./describe.ts";
import { openStore } from "./inputs.ts";
import { table } from "./terminal.ts";

const MAX_ROWS = 12;

const when = (count: number): string => (count > 0 ? `in ${blocks(count)}` : "now");

function shortTable(rows: string[][]): string {
  const more =
    rows.length > MAX_ROWS ? `\n  and ${rows.length - MAX_ROWS} more, which --json lists` : "";
  return table(rows.slice(0, MAX_ROWS)) + more;
}

function rowOf({ coin, depth = 0, spentBy }: Holding): string[] {
  const age = depth > 0 ? counted(depth, "confirmation") : "unconfirmed";
  const place = {
    vault: "in the vault",
    cold: "in cold storage",
    burnt: "burnt",
    shard: `ripe ${when(blocksLeft(coin.delay, depth))}`,
  }[coin.kind];
  const spent = `spent${coin.kind === "vault" ? " outside the tree" : ""}${spentBy?.txid ? ` by ${spentBy.txid}` : ""}`;
  return [coin.name, sats(coin.sats), spentBy ? spent : `${place}; ${age}`];
}

/** What can be done next, as rows of command, time and effect. */
function nextCommands(tree: Tree, position: Position): string[][] {
  const [unspent, next] = [unspentIn(position), nextSteps(tree, position)];
  const pushes = stepsToCold(tree, position);
  const toCold = next
    .filter(({ step }) => step === pushes[0])
    .map(({ step, inBlocks }) => [
      "broadcast cold",
      when(inBlocks),
      pushes.length > 1
        ? `sends all that is left to cold, in ${pushes.length} transactions`
        : effectOf(step),
    ]);
  const openings = next
    .filter(({ step }) => isOpening(step))
    .map(({ step, inBlocks }) => [`broadcast ${step.kind}`, when(inBlocks), effectOf(step)]);
  const fromCold = unspent.some(({ coin }) => coin.kind === "cold")
    ? [["spend cold", "now", "takes the cold keys"]]
    : [];
  const shards = unspent
    .filter(({ coin }) => coin.kind === "shard")
    .map(({ coin, depth }) => [
      `spend shard-${coin.shards[0]}`,
      when(blocksLeft(coin.delay, depth)),
      "takes the hot key",
    ]);
  return [...toCold, ...openings, ...fromCold, ...shards];
}

function describePosition(tree: Tree, view: ChainView | undefined): string {
  if (!view?.position) {
    const lead = view
      ? `${view.source} ${NO_COINS}.`
      : "The chain was not asked where the coins are.";
    return `${lead} A vault that is funded and unopened allows:\n${shortTable(nextCommands(tree, positionOf(tree, [])))}`;
  }
  const { position, source, height } = view;
  const holdings = position.holdings.toSorted((a, b) => Number(!!a.spentBy) - Number(!!b.spentBy));
  const options = nextCommands(tree, position);
  const next =
    options.length > 0
      ? `Next, after \`belfry vault\`:\n${shortTable(options)}`
      : "Nothing is left in it.";
  return `At block ${height}, by ${source}:\n${shortTable(holdings.map(rowOf))}\n\n${next}`;
}

function asJson(store: Vault | Prototype, view: ChainView | undefined): string {
  const { tree } = store;
  const position = view?.position;
  const report = {
    format: "terms" in store ? "belfry" : "python-vaults",
    network: tree.network,
    ...("terms" in store && { terms: store.terms, wallets: store.wallets }),
    height: view?.height ?? null,
    found: view ? !!position : null,
    balances: position ? balancesOf(position) : null,
    path:
      position?.path.map(({ step: { name, txid }, depth = null }) => ({
        name,
        txid,
        confirmations: depth,
      })) ?? null,
    coins:
      position?.holdings.map(({ coin, depth, spentBy }) => ({
        ...coin,
        confirmations: depth ?? null,
        ripeIn: coin.kind === "shard" && !spentBy ? blocksLeft(coin.delay, depth) : null,
        spent: !!spentBy,
        spentBy: spentBy?.txid ?? null,
      })) ?? null,
    next: position
      ? nextSteps(tree, position).map(({ step: { name, txid }, inBlocks }) => ({
          name,
          txid,
          inBlocks,
        }))
      : null,
    transactions: tree.steps.map(({ name, kind, txid, spends, wait, fee, coins, raw }) => {
      return { name, kind, txid, spends, wait, fee, coins, hex: raw?.toString("hex") ?? null };
    }),
  };
  return JSON.stringify(
    report,
    (_, value) => (typeof value === "bigint" ? String(value) : value),
    2,
  );
}

export async function info(command: Command, path: string | undefined): Promise<void> {
  const store = await openStore(path);
  const { tree } = store;
  const view = await locateUnlessOffline(command, tree);
  if (command.opts().json) return console.log(asJson(store, view));
  const head =
    "terms" in store
      ? await describeTerms(store)
      : `A python-vaults tree of ${sats(tree.root.sats)} in ${counted(tree.root.shards[1], "shard")}`;
  console.log(
    `${head}\n\nIt has ${counted(tree.steps.length, "transaction")}, from the funding ${tree.root.outpoint}.\n\n${describePosition(tree, view)}`,
  );
}
