import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { type AccountParts, type Caller, callerOf, seen } from "../../core/accounts/index.ts";
import { networkName, time } from "../../core/http/fields.ts";
import type { Secret } from "../../core/store/secret.ts";
import type { Db } from "../../core/store/store.ts";
import type { Clock } from "../../lib/clock.ts";
import type { OutlineNode, Tree } from "../../lib/planner/index.ts";
import { counted } from "../../lib/text.ts";
import { MOST_COUNTED, openAlertsOf } from "../vaults/index.ts";
import { lossOf, type TreePosition, treePositionOf } from "./position.ts";
import { Steps } from "./steps.ts";
import { attachedTrees, planner, type TreeRow } from "./trees.ts";

const MOST_DANGERS = 3;

const summaryView = z.object({
  amount: z.string(),
  shards: z.int(),
  delay: z.int().describe("The blocks that the first shard of an opening waits"),
  step: z.int().describe("The blocks that each further one adds"),
  coldAddress: z.string().nullable(),
});

export type Summary = z.infer<typeof summaryView>;

const nodeView = z.object({
  level: z
    .int()
    .describe("0 for a vault. Any other follows from the nearest before it that is one less"),
  kind: z.enum(["vault", "shard", "cold", "burnt", "step", "more"]),
  title: z.string(),
  detail: z.string(),
  state: z.enum(["taken", "live", "open", "closed"]),
});

export const treeView = summaryView.extend({
  id: z.int(),
  name: z.string(),
  network: networkName,
  workspaceId: z.int(),
  vaultId: z.int().describe("The vault that its alerts belong to"),
  coin: z.string().describe("The funding's output, as `txid:vout`"),
  status: z.enum(["armed", "pushing", "secured"]),
  cause: z.string().nullable().describe("The txid, or the person, that set it off"),
  budget: z.string().describe("The most that the fee wallet pays for each shard, in sats"),
  balances: z
    .object({
      vault: z.string(),
      shard: z.string(),
      cold: z.string(),
      spent: z.string(),
      lost: z.string().describe("The part of `spent` that nobody announced"),
    })
    .describe(
      "By the moves that the tower has seen, confirmed or not. It takes the funding for granted",
    ),
  announced: z.array(
    z.object({ txid: z.string(), step: z.string().nullable(), until: time.nullable() }),
  ),
  warnings: z.array(z.string()),
  outline: z.array(nodeView).describe("The path so far, and what can follow"),
  createdAt: time,
});

export type TreeView = z.infer<typeof treeView>;

export function visibleTrees(db: Db, { visibility }: Pick<Caller, "visibility">) {
  const all = attachedTrees(db);
  return visibility === "all" ? all : all.where("workspace_id", "=", visibility);
}

export async function findTree(db: Db, caller: Caller, id: number): Promise<TreeRow> {
  return seen(
    caller,
    "tree",
    await visibleTrees(db, caller).where("id", "=", id).executeTakeFirst(),
  );
}

function flatten(nodes: OutlineNode[], level = 0): TreeView["outline"] {
  return nodes.flatMap(({ children, ...node }) => [
    { level, ...node },
    ...flatten(children, level + 1),
  ]);
}

/** Adds the steps that an outline shows beyond the live vault. */
async function withFuture({ tree, position }: TreePosition, steps: Steps): Promise<Tree> {
  const { Tree, LOOKAHEAD, isOpening, nextSteps } = await planner();
  const all = tree.steps.slice(1);
  let next = nextSteps(tree, position).map(({ step }) => step);
  for (let round = 0; round < LOOKAHEAD; round++) {
    next = await steps.childrenOf(next.filter(isOpening).map(({ txid }) => txid));
    all.push(...next);
  }
  return new Tree(tree.network, tree.funding, [
    ...new Map(all.map((step) => [step.txid, step])).values(),
  ]);
}

async function troublesOf(
  db: Db,
  { id, state, shortfall }: TreeRow,
  { tree, position }: TreePosition,
): Promise<string[]> {
  const { nextSteps, unspentIn } = await planner();
  const sent = position.path.filter(({ depth }) => depth === 0);
  const open = state === "armed" ? sent : [...nextSteps(tree, position), ...sent];
  const pushes = await db
    .selectFrom("tree_pushes")
    .select(["txid", "danger"])
    .where("tree_id", "=", id)
    .execute();
  const dangers = open.flatMap(
    ({ step }) => pushes.find(({ txid }) => txid === step.txid)?.danger ?? [],
  );
  const ripe = unspentIn(position).filter(
    ({ coin, depth = 0 }) => coin.kind === "shard" && depth >= coin.delay,
  );
  return [
    state === "armed" && shortfall,
    ripe.length > 1 &&
      `${ripe.length} shards are ripe, and a thief with the hot key could take them all at once.`,
    sent.length > 0 &&
      `${counted(sent.length, "transaction")} of its path ${sent.length > 1 ? "have" : "has"} yet to confirm.`,
    ...dangers.slice(0, MOST_DANGERS),
  ].filter((warning) => typeof warning === "string");
}

export async function viewTree(
  db: Db,
  { secret, clock }: { secret: Secret; clock: Clock },
  treeRow: TreeRow,
): Promise<TreeView> {
  const { balancesOf, outlineOf } = await planner();
  const { id, name, network, coin, state } = treeRow;
  const located = await treePositionOf(db, secret, treeRow);
  const tree = await withFuture(located, new Steps(db, secret, treeRow));
  const { vault, shard, cold, spent } = balancesOf(located.position);
  const awaited = await db
    .selectFrom("tree_moves")
    .select(["txid", "expected_until as until"])
    .where((eb) => eb.and({ tree_id: id, standing: "announced" }))
    .where((eb) =>
      eb.or([eb("expected_until", "is", null), eb("expected_until", ">", clock.now())]),
    )
    .limit(MOST_COUNTED)
    .execute();
  return {
    ...{ id, name, network, coin },
    ...secret.unsealJson("trees.summary_sealed", treeRow, summaryView),
    workspaceId: treeRow.workspace_id,
    vaultId: treeRow.vault_id,
    status: state === "armed" || state === "pushing" ? state : "secured",
    cause: treeRow.alarm_txid ?? treeRow.alarm_by,
    budget: String(treeRow.budget),
    balances: {
      vault: String(vault),
      shard: String(shard),
      cold: String(cold),
      spent: String(spent),
      lost: String(lossOf(located.position)),
    },
    announced: awaited.map((move) => ({ ...move, step: tree.step(move.txid)?.name ?? null })),
    warnings: await troublesOf(db, treeRow, located),
    outline: flatten(outlineOf(tree, located.position)),
    createdAt: treeRow.created_at,
  };
}

export const treeTallyView = z.object({
  armed: z.int(),
  underfunded: z.int(),
  pushing: z.int(),
  unanswered: z.int().describe("Open alerts of trees that have nothing left to push"),
});

export async function treeTallyOf(db: Db, caller: Caller): Promise<z.infer<typeof treeTallyView>> {
  const trees = await visibleTrees(db, caller)
    .clearSelect()
    .select(["state", "shortfall", "vault_id"])
    .limit(MOST_COUNTED)
    .execute();
  const armed = trees.filter(({ state }) => state === "armed");
  const pushing = trees.filter(({ state }) => state === "pushing");
  const done = trees
    .filter(({ state }) => state === "secured" || state === "closed")
    .map(({ vault_id }) => vault_id);
  const open =
    done.length > 0
      ? await openAlertsOf(db, caller).where("watches.vault_id", "in", done).execute()
      : [];
  return {
    armed: armed.length,
    underfunded: armed.filter(({ shortfall }) => shortfall).length,
    pushing: pushing.length,
    unanswered: open.length,
  };
}

/** The tree that a request names. */
export async function shownTree(
  parts: AccountParts,
  request: FastifyRequest & { params: { id: number } },
): Promise<TreeView> {
  const { db } = parts.store;
  return viewTree(db, parts, await findTree(db, callerOf(request), request.params.id));
}
