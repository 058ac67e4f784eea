import { expect, test } from "vitest";
import { PracticeChain } from "../../src/demo/index.ts";
import { outpointNamed } from "../../src/lib/bitcoin/transaction.ts";
import { dice } from "../../testkit/random.js";
import { calmDown, mishaps, randomRun } from "../../testkit/random-run.ts";
import { rescueTower } from "../../testkit/rescue.ts";
import { practiceVault } from "../../testkit/sharded.ts";

const SEEDS = process.env.MODEL_SEEDS?.split(",") ?? ["1", "2"];

test.each(SEEDS)(
  "every opened sharded vault rings and ends in cold, and no other moves (seed %s)",
  async (seed) => {
    const chance = dice(seed);
    const { pick } = chance;
    const chain = new PracticeChain({ seed });
    const trees = [];
    for (let n = 0; n < 10; n++) trees.push(await practiceVault(chain));
    // Too deep for any reorg of the run.
    chain.mineEmpty(20);
    const world = await rescueTower({ chain });
    const { owner, hook } = world;
    for (const tree of trees) tree.id = (await owner.post("trees", tree.file())).id;
    await world.settle();

    const isMined = (located) => located?.height !== undefined;
    const spenderOf = ({ outpoint }) => chain.spenderOf(outpointNamed(outpoint));
    const opened = new Set();

    /** An opening that could be mined now. The last two vaults are left alone. */
    function theft() {
      const tree = pick(trees.slice(0, -2));
      const name = `vault-${pick([1, 1, 2])}/${pick(["split", "release"])}`;
      const [outpoint] = tree.vault.tree.step(name).spends;
      if (!isMined(chain.find(outpoint.slice(0, 64))) || isMined(spenderOf({ outpoint })))
        return chain.spend();
      opened.add(tree);
      return tree.tx(name);
    }

    /** The kinds of coin in which a vault's money is now, by the chain alone. */
    function holdings({ tree }, step = tree.step("funding")) {
      return step.coins.flatMap((coin) => {
        const spender = spenderOf(coin);
        return isMined(spender) ? holdings({ tree }, tree.step(spender.tx.txid)) : coin.kind;
      });
    }

    /** Returns how many vaults had been opened. */
    async function check() {
      await calmDown(world);
      const isOpened = ({ tx }) =>
        ["split", "release"].some((way) => isMined(chain.find(tx(`vault-1/${way}`).txid)));
      const due = trees.filter(isOpened);
      for (const tree of due) {
        await world.until(async () => {
          if (chain.mempool.size > 0) chain.mine();
          return (
            holdings(tree.vault).every((kind) => kind === "cold") &&
            (await owner.get(`trees/${tree.id}`)).status === "secured"
          );
        });
        await world.until(() =>
          hook.bodies.some(
            ({ type, data }) => type === "vault.triggered" && tree.vault.tree.step(data.txid),
          ),
        );
      }
      for (const tree of trees.filter((one) => !opened.has(one)))
        expect(holdings(tree.vault)).toEqual(["vault"]);
      return due.length;
    }

    const actions = [() => chain.broadcast(theft()), ...mishaps(world, chance, theft)];
    expect(await randomRun(world, chance, { steps: 150, actions, check })).toBeGreaterThan(8);
  },
);
