// What the leader of a network does for the spends that Belfry has signed.
import { byBelfry } from "../../core/accounts/index.ts";
import { BlockTree } from "../../core/chain/follow/blocks.ts";
import type { Move } from "../../core/chain/watcher.ts";
import { Loop } from "../../core/scheduler/loop.ts";
import { type Tx, takeTurn } from "../../core/store/store.ts";
import { eachApart, groupBy } from "../../lib/batches.ts";
import { type Millis, remaining, SECOND } from "../../lib/clock.ts";
import { type Guarded, guardedById } from "./guarded.ts";
import { type CosignerParts, inTurn } from "./parts.ts";
import type { Fate, Rail } from "./rail.ts";
import {
  abandon,
  announceSpend,
  IN_FLIGHT,
  isInFlight,
  isUndecided,
  lineOf,
  membersOf,
  releaseClaims,
  type Spend,
  updateSpend,
} from "./spends.ts";

type Settled = NonNullable<Fate>;

/** One member's fate settles its whole line, since they all want the same coins or nonce. */
async function settle(
  tx: Tx,
  parts: CosignerParts,
  rail: Rail,
  wallet: Guarded,
  fates: [Spend, Settled][],
): Promise<void> {
  const [winner, fate] =
    fates.find(([, { state }]) => state === "confirmed") ?? (fates[0] as [Spend, Settled]);
  const belfry = byBelfry(wallet.workspace_id);
  const won = fate.state === "confirmed";
  const rival = won
    ? `Spend ${winner.id}`
    : fate.hash
      ? `Transaction ${fate.hash}`
      : "Another transaction";
  for (const spend of await membersOf(tx.db, lineOf(winner))) {
    if (isUndecided(spend))
      await abandon(tx, parts, belfry, spend, "cancelled", `${rival} confirmed first.`);
    if (!isInFlight(spend) || !(won || fates.some(([{ id }]) => id === spend.id))) continue;
    const outcome =
      won && spend.id === winner.id
        ? ({ state: "confirmed", hash: fate.hash, error: fate.error ?? null } as const)
        : ({ state: "replaced", error: `${rival} confirmed in its place.` } as const);
    const settled = await updateSpend(tx, spend.id, { ...outcome, height: fate.height });
    await releaseClaims(tx, spend);
    await announceSpend(tx, parts, belfry, `spend.${outcome.state}`, settled);
  }
  await rail.settled?.(tx, wallet, winner);
}

/** Sends each co-signed spend until it, or a rival, confirms. */
export function followingLoop(parts: CosignerParts, rail: Rail): Loop {
  const { store, clock, signal } = parts;
  const { network, pauses } = rail;
  const tried = new Map<number, Millis>();
  const tipOf = async (db = store.db): Promise<string | undefined> =>
    (await new BlockTree(db, network).tip())?.hash;

  async function send(wallet: Guarded, spend: Spend): Promise<void> {
    const length = spend.state === "signed" ? pauses.unsent : pauses.sent;
    if (
      tried.has(spend.id) &&
      remaining({ from: tried.get(spend.id) ?? 0, length }, clock.now()) > 0
    )
      return;
    tried.set(spend.id, clock.now());
    const { hash, error = null } = await rail.send(store, wallet, spend);
    const first = hash !== undefined && spend.state === "signed";
    if (!first && error === spend.error && (hash ?? spend.hash) === spend.hash) return;
    await inTurn(parts, async (tx) => {
      const sent = first && ({ state: "broadcast", sent_at: clock.now() } as const);
      const after = await updateSpend(tx, spend.id, { error, hash: hash ?? spend.hash, ...sent });
      const news = first ? "spend.broadcast" : error && !spend.error && "spend.stuck";
      if (news) await announceSpend(tx, parts, byBelfry(spend.workspace_id), news, after);
    });
  }

  async function follow(line: Spend[]): Promise<void> {
    const newest = line.at(-1) as Spend;
    const wallet = await guardedById({ ...parts, db: store.db }, newest.guarded_id);
    const tip = await tipOf();
    const fates: [Spend, Settled][] = [];
    for (const spend of line) {
      const fate = await rail.fateOf(wallet, spend);
      if (fate) fates.push([spend, fate]);
    }
    if (fates.length === 0) return send(wallet, newest);
    await inTurn(parts, async (tx) => {
      // Had the chain moved meanwhile, a reorganisation could have come and gone unnoticed.
      if ((await tipOf(tx.db)) === tip) await settle(tx, parts, rail, wallet, fates);
    });
    for (const { id } of line) tried.delete(id);
  }

  const loop = new Loop(parts, {
    purpose: `follow co-signed spends on ${network}`,
    period: () => 2 * SECOND,
    async step() {
      const query = store.db.selectFrom("spends").selectAll().where("network", "=", network);
      const spends = await query.where("state", "in", IN_FLIGHT).orderBy("id").execute();
      return void (await eachApart([...groupBy(spends, lineOf).values()], follow));
    },
  });
  store.on("spends", signal, loop.wake);
  return loop;
}

/** Reopens the spends whose fate lay in blocks that have left the best chain. */
export async function rewindSpends(
  tx: Tx,
  parts: CosignerParts,
  network: string,
  { rewound }: Move,
): Promise<void> {
  if (!rewound) return;
  await takeTurn(tx, "events");
  const reopened = await tx.db
    .updateTable("spends")
    .set({ state: "broadcast", height: null, error: null })
    .where("network", "=", network)
    .where("state", "in", ["confirmed", "replaced"])
    .where("height", ">", rewound.to)
    .returningAll()
    .execute();
  for (const spend of reopened) {
    await announceSpend(tx, parts, byBelfry(spend.workspace_id), "spend.reorged", spend);
    const claims = parts.rails.get(network)?.claimsOf(spend) ?? [];
    await tx.db
      .insertInto("spend_claims")
      .values(claims.map((claim) => ({ guarded_id: spend.guarded_id, claim, spend_id: spend.id })))
      .onConflict((conflict) => conflict.doNothing())
      .execute();
  }
}
