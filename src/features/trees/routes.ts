import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, deleted, idParams, requireNetwork, sats, text } from "../../core/http/fields.ts";
import { addFileRoutes, decoded, fileBody, receiveFile } from "../../core/http/files.ts";
import { NotJson, parseJsonFile } from "../../core/http/json.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { offload, turnOf } from "../../core/threads/pool.ts";
import { SetupError } from "../../lib/errors.ts";
import type { GuardFile } from "../../lib/planner/index.ts";
import { counted } from "../../lib/text.ts";
import {
  ACT,
  ADMIN,
  announcedDangers,
  payerAfter,
  READ,
  type RescueParts,
  withoutFees,
} from "../rescue/index.ts";
import { chargeCaller } from "../vaults/index.ts";
import { arm, disarm, erase, refuseTwin, storeDetached } from "./arming.ts";
import { change, changeOf, tags } from "./changes.ts";
import { CHECK_TREE } from "./check.ts";
import { reviewFunding } from "./funding.ts";
import { amend, planner } from "./trees.ts";
import { findTree, shownTree, treeView, viewTree, visibleTrees } from "./views.ts";

/** Enough for 200 shards under two ephemeral keys. */
const LARGEST_FILE = 40 * 1024 * 1024;

const budget = sats.describe(
  "For each shard. By default 1% of it, from 100,000 to 1,000,000 sats, or half of a small one",
);

async function refusing<T>(work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof NotJson)
      throw new Refusal(400, `Cannot use the file: it is not JSON (${error.message}).`);
    throw error instanceof SetupError ? new Refusal(400, error.message) : error;
  }
}

async function parseTreeFile(upload: AsyncIterable<Buffer>): Promise<unknown> {
  const { readListed } = await planner();
  return parseJsonFile(decoded(upload), {
    field: "transactions",
    check: (item, index) => readListed("the file", item, index),
  });
}

/** A file without its transactions, which take long to check. It is enough to refuse most. */
async function headOf(json: unknown): Promise<GuardFile> {
  const { guardFileOf } = await planner();
  return guardFileOf(typeof json === "object" ? { ...json, transactions: [] } : json);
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
    const owner = turnOf(caller);
    const id = await receiveFile(request, owner, async (upload) => {
      const json = await refusing(() => parseTreeFile(upload));
      const file = await refusing(() => headOf(json));
      const { network, shards } = file.terms;
      requireNetwork(parts.networks, network);
      await refuseTwin(store.db, caller, file);
      // Checking a tree is expensive, so even one that is then refused is charged for.
      const cost = Math.ceil(Math.min(shards ** 2, 1e6)) + file.expected.length;
      const spent = await store.write((tx) => chargeCaller(tx, parts, request, cost));
      const tree = await refusing(() => offload(CHECK_TREE, json, owner));
      const { name, budget } = request.query;
      const arming = { file, tree, spent, name, budget };
      const stored = await storeDetached(store, { secret, caller, now: clock.now() }, arming);
      await store
        .write(async (tx) => {
          const now = clock.now();
          const treeRow = await arm(tx, { secret, caller, now }, stored, arming);
          const words = `It has ${counted(shards, "shard")}, and ${counted(file.expected.length, "transaction")} announced.`;
          await changeOf(tx, parts, caller, treeRow).report({ type: "tree.armed", words });
          await reviewFunding(tx, network, now);
        })
        .catch(async (error: unknown) => {
          // After any other failure it may have been armed all the same. If not, it is pruned.
          if (error instanceof Refusal) await erase(store, stored);
          throw error;
        });
      return stored.id;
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
      const { coin } = request.query;
      const all = visibleTrees(store.db, coin ? { visibility: caller.workspaceId } : caller);
      const [rows, page] = await readPage(coin ? all.where("coin", "=", coin) : all, request.query);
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
      await change(parts, request, async ({ tx, treeRow, caller, report }) => {
        const budget = Number(request.body.budget);
        if (budget === treeRow.budget) return;
        await amend(tx, treeRow, {
          budget,
          payer_id: await payerAfter(tx.db, treeRow, budget, caller),
          told: withoutFees(announcedDangers(treeRow, "trees.told")),
        });
        const words = `It is ${counted(budget, "sat")} for each shard.`;
        await report({ type: "tree.changed", words, data: { budget: String(budget) } });
        await reviewFunding(tx, treeRow.network, clock.now());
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
      const tree = await findTree(store.db, callerOf(request), request.params.id);
      await change(parts, request, async ({ tx, treeRow, report }) => {
        await disarm(tx, treeRow, parts.clock.now());
        await report({
          type: "tree.disarmed",
          words: "Belfry would neither ring for it nor push it to cold.",
        });
      });
      await erase(store, tree);
      return { deleted: request.params.id };
    },
  );
}
