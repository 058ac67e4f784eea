import { z } from "zod";
import { callerOf } from "../accounts/index.ts";
import { SetupError } from "../base/errors.ts";
import { counted } from "../base/text.ts";
import { allow } from "../http/access.ts";
import { Refusal } from "../http/errors.ts";
import { bodyOf, deleted, idParams, requireNetwork, sats, text } from "../http/fields.ts";
import { addFileRoutes, fileBody } from "../http/files.ts";
import { pageFields, pageOf, pageQuery } from "../http/paging.ts";
import type { Server } from "../http/server.ts";
import { ACT, ADMIN, payerAfter, READ, type RescueParts, USUAL_HOURS } from "../rescue/index.ts";
import { chargeCaller } from "../vaults/index.ts";
import { arm, disarm, expectMove, refuseTwin } from "./arming.ts";
import { change, changeOf, tags } from "./changes.ts";
import { reviewFunding } from "./funding.ts";
import { amend, planner } from "./trees.ts";
import { findTree, shownTree, treeView, viewTree, visibleTrees } from "./views.ts";

/** Enough for 200 shards under two ephemeral keys. */
const LARGEST_FILE = 40 * 1024 * 1024;

const budget = sats.describe("For each shard. By default 100,000 sats, or half of a smaller shard");

async function refusing<T>(work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw error instanceof SetupError ? new Refusal(400, error.message) : error;
  }
}

function addUploadRoute(api: Server, parts: RescueParts): void {
  const { store, secret, clock } = parts;
  const options = allow(ACT, {
    tags,
    summary: "Guard a sharded vault, from the file that `belfry vault watch` sends, of up to 40 MB",
    consumes: ["application/json"],
    querystring: bodyOf({ name: text(200).optional(), budget: budget.optional() }),
    body: fileBody,
    response: { 201: treeView },
  });
  api.post("/api/trees", { ...options, bodyLimit: LARGEST_FILE }, async (request, reply) => {
    const caller = callerOf(request);
    if (parts.withCommitments && !caller.account.is_owner) {
      throw new Refusal(
        403,
        "A tree holds no commitment, so on this tower only the owner may add one.",
      );
    }
    const { readGuardFile, guardedTree } = await planner();
    const file = await refusing(() =>
      readGuardFile(Buffer.isBuffer(request.body) ? request.body : ""),
    );
    const { network, shards } = file.terms;
    requireNetwork(parts.networks, network);
    await refuseTwin(store.db, caller, file);
    // Checking a tree is dear, so even one that is then refused is charged.
    const cost = Math.ceil(Math.min(shards ** 2, 1e6)) + file.expected.length;
    const spent = await store.write((tx) => chargeCaller(tx, parts, request, cost));
    const tree = await refusing(() => guardedTree(file));
    const { name, budget } = request.query;
    const id = await store.write(async (tx) => {
      const now = clock.now();
      const guarded = await arm(tx, { secret, caller, now }, { file, tree, spent, name, budget });
      for (const txid of new Set(file.expected))
        await expectMove(tx, guarded, { txid, step: tree.step(txid) }, { hours: USUAL_HOURS, now });
      const words = `It has ${counted(shards, "shard")}, and ${counted(file.expected.length, "transaction")} announced.`;
      await changeOf(tx, parts, caller, guarded).report({ type: "tree.armed", words });
      await reviewFunding(tx, network, now);
      return guarded.id;
    });
    return reply
      .code(201)
      .send(await viewTree(store.db, parts, await findTree(store.db, caller, id)));
  });
}

export function addTreeRoutes(api: Server, parts: RescueParts): void {
  const { store, clock } = parts;
  addFileRoutes(api, (uploads) => addUploadRoute(uploads, parts));

  api.get(
    "/api/trees",
    allow(READ, {
      tags,
      summary: "List sharded vaults, the newest first",
      querystring: pageQuery(10, 20).extend({
        coin: text(80).optional().describe("Only your workspace's at this `txid:vout`"),
      }),
      response: { 200: z.object({ trees: z.array(treeView), ...pageFields }) },
    }),
    async (request) => {
      const caller = callerOf(request);
      const { cursor, limit, coin } = request.query;
      const all = visibleTrees(store.db, coin ? { sight: caller.workspaceId } : caller);
      const query = (coin ? all.where("coin", "=", coin) : all)
        .where("id", "<", cursor)
        .orderBy("id", "desc");
      const [rows, page] = pageOf(await query.limit(limit + 1).execute(), request.query);
      const trees = [];
      for (const row of rows) trees.push(await viewTree(store.db, parts, row));
      return { trees, ...page };
    },
  );

  const one = { tags, params: idParams, response: { 200: treeView } };
  api.get("/api/trees/:id", allow(READ, { ...one, summary: "Get a sharded vault" }), (request) =>
    shownTree(parts, request),
  );

  api.patch(
    "/api/trees/:id",
    allow(ADMIN, {
      ...one,
      summary: "Change its budget. Whoever raises it pays from their own allowance",
      body: bodyOf({ budget }),
    }),
    async (request) => {
      await change(parts, request, async ({ tx, guarded, caller, report }) => {
        const budget = Number(request.body.budget);
        if (budget === guarded.budget) return;
        await amend(tx, guarded, {
          budget,
          payer_id: await payerAfter(tx.db, guarded, budget, caller),
        });
        const words = `It is ${counted(budget, "sat")} for each shard.`;
        await report({ type: "tree.changed", words, data: { budget: String(budget) } });
        await reviewFunding(tx, guarded.network, clock.now());
      });
      return shownTree(parts, request);
    },
  );

  api.delete(
    "/api/trees/:id",
    allow(ADMIN, {
      tags,
      summary: "Stop guarding it. What has been sent stays sent",
      params: idParams,
      response: { 200: deleted },
    }),
    async (request) => {
      await change(parts, request, async ({ tx, guarded, report }) => {
        await disarm(tx, guarded);
        await report({
          type: "tree.disarmed",
          words: "Belfry would neither ring for it nor push it to cold.",
        });
      });
      return { deleted: request.params.id };
    },
  );
}
