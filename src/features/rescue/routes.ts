import { z } from "zod";
import { type AccountParts, callerOf, held } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import {
  bodyOf,
  deleted,
  idParams,
  numeral,
  requireNetwork,
  sats,
  text,
} from "../../core/http/fields.ts";
import { addFileRoutes, decoded, fileBody, receiveFile, unzipped } from "../../core/http/files.ts";
import { NotJson, parseJsonFile } from "../../core/http/json.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { takeLock } from "../../core/store/store.ts";
import { offload, turnOf } from "../../core/threads/pool.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { MAX_RELATIVE_DELAY } from "../../lib/bitcoin/timelocks.ts";
import { counted } from "../../lib/text.ts";
import { chargeCaller, type Responder } from "../vaults/index.ts";
import { warnOfFeesAfresh } from "./announcements.ts";
import { arm, checkWait, disarm, planFor, refuseTwin } from "./arming.ts";
import { ACT, ADMIN, change, payerAfter, READ, report, tags } from "./changes.ts";
import { fileCheck, withdrawalNotice } from "./checks.ts";
import { reviewFunding } from "./funding.ts";
import type { Rescue } from "./jobs.ts";
import { CHECK_RESCUE_FILE, type CheckedFile } from "./summary.ts";
import { VERIFY_LADDERS } from "./verification.ts";
import { findRescue, policy, rescueView, viewRescue, visibleRescues } from "./views.ts";

export interface RescueParts extends AccountParts {
  networks: NetworkName[];
  withCommitments: boolean;
  limited: boolean;
  responder: Responder;
}

/** The app's largest file has 3,600 rescues, and about 2 MB. */
const LARGEST_FILE = 16 * 1024 * 1024;

const terms = {
  waitBlocks: numeral(0, MAX_RELATIVE_DELAY)
    .optional()
    .describe("By default, a third of the delay"),
  budget: sats
    .optional()
    .describe("By default 1% of the vault, from 100,000 to 1,000,000 sats, or half of a small one"),
};

const armOptions = bodyOf({
  policy: policy.default("deadline"),
  name: text(200).optional(),
  lockBlocks: numeral(1, MAX_RELATIVE_DELAY)
    .optional()
    .describe("The vault's delay, if its script does not show it"),
  ...terms,
});

function describeTerms({ policy, wait_blocks, anchored, budget }: Rescue): string {
  const when = {
    deadline: wait_blocks > 0 ? `${counted(wait_blocks, "block")} into an opening` : "at once",
    immediate: "at once",
    manual: "only when someone sends it",
  }[policy];
  return `It goes ${when}${anchored ? `, with a budget of ${counted(budget, "sat")}` : ""}.`;
}

const termsOf = ({ policy, wait_blocks, budget }: Rescue) => ({
  policy,
  waitBlocks: wait_blocks,
  budget: String(budget),
});

async function check(file: AsyncIterable<Buffer>, owner: string): Promise<CheckedFile> {
  try {
    const json = await parseJsonFile(decoded(unzipped(file, LARGEST_FILE)));
    return await offload(CHECK_RESCUE_FILE, json, owner);
  } catch (error) {
    if (!(error instanceof NotJson)) throw error;
    const advice = "Send it as exported, and not in a form";
    throw new Refusal(400, `file: is not JSON (${error.message}). ${advice}`);
  }
}

function addUploadRoute(api: Server, parts: RescueParts): void {
  const { store, secret, clock } = parts;
  const options = allow(ACT, {
    tags,
    summary: "Arm the file that the Rewind app exports, zipped or not, of up to 16 MB either way",
    consumes: ["application/gzip", "application/json"],
    querystring: armOptions,
    body: fileBody,
    response: { 201: rescueView },
  });
  api.post("/api/rescues", { ...options, bodyLimit: LARGEST_FILE }, async (request, reply) => {
    const caller = callerOf(request);
    if (parts.withCommitments && !caller.account.is_owner) {
      throw new Refusal(
        403,
        "A rescue file holds no commitment, so on this tower only the owner may arm one.",
      );
    }
    const owner = turnOf(caller);
    const read = await receiveFile(request, owner, (file) => check(file, owner));
    requireNetwork(parts.networks, read.network, "networkId");
    const plan = planFor(read, request.query);
    await refuseTwin(store.db, caller, read);
    // Verifying is expensive, so it comes after everything that could refuse the file.
    const cost = read.ladders.length + Math.floor(read.size / 512);
    const spent = await store.write((tx) => chargeCaller(tx, parts, request, cost));
    const texts = read.ladders.map(({ text }) => text);
    const verification = await offload(VERIFY_LADDERS, texts, owner);
    const view = await store.write(async (tx) => {
      const rescue = await arm(tx, { secret, caller, spent, now: clock.now() }, plan, verification);
      const { state, reason } = fileCheck(rescue, read.summary);
      const words = [state !== "ok" && reason, describeTerms(rescue), withdrawalNotice(rescue)];
      await report(tx, parts, caller, rescue, {
        type: "rescue.armed",
        words: words.filter(Boolean).join(" "),
        data: termsOf(rescue),
      });
      await reviewFunding(tx, rescue.network, clock.now());
      return viewRescue(tx.db, parts, caller, await findRescue(tx.db, caller, rescue.id));
    });
    return reply.code(201).send(view);
  });
}

export function addRescueRoutes(api: Server, parts: RescueParts): void {
  const { store, clock } = parts;
  addFileRoutes(api, (uploads) => addUploadRoute(uploads, parts));

  api.get(
    "/api/rescues",
    allow(READ, {
      tags,
      summary: "List rescues, the newest first",
      querystring: pageQuery(50, 200),
      response: { 200: z.object({ rescues: z.array(rescueView), ...pageFields }) },
    }),
    async (request) => {
      const caller = callerOf(request);
      const [rows, page] = await readPage(visibleRescues(store.db, caller), request.query);
      const rescues = [];
      for (const row of rows) rescues.push(await viewRescue(store.db, parts, caller, row));
      return { rescues, ...page };
    },
  );

  api.get(
    "/api/rescues/:id",
    allow(READ, { tags, summary: "Get a rescue", params: idParams, response: { 200: rescueView } }),
    async (request) => {
      const caller = callerOf(request);
      return viewRescue(
        store.db,
        parts,
        caller,
        await findRescue(store.db, caller, request.params.id),
      );
    },
  );

  api.patch(
    "/api/rescues/:id",
    allow(ADMIN, {
      tags,
      summary: "Change its terms. Whoever raises the budget pays from their own allowance",
      params: idParams,
      body: bodyOf({ policy: policy.optional(), ...terms }),
      response: { 200: rescueView },
    }),
    (request) =>
      change(parts, request, async (tx, before, caller) => {
        const { policy = before.policy, waitBlocks = before.wait_blocks } = request.body;
        const budget = before.anchored ? Number(request.body.budget ?? before.budget) : 0;
        const payer_id = await payerAfter(tx.db, before, budget, caller);
        const changes = {
          policy,
          wait_blocks: checkWait(waitBlocks, before.lock_blocks),
          budget,
          payer_id,
        };
        const rescue = { ...before, ...changes };
        if (JSON.stringify(rescue) === JSON.stringify(before)) return;
        await tx.db.updateTable("rescues").set(changes).where("id", "=", rescue.id).execute();
        if (budget > before.budget) await warnOfFeesAfresh(tx, rescue);
        const words = `${describeTerms(rescue)} Done by ${caller.actor}.`;
        await report(tx, parts, caller, rescue, {
          type: "rescue.changed",
          words,
          data: termsOf(rescue),
        });
        await reviewFunding(tx, rescue.network, clock.now());
      }),
  );

  api.delete(
    "/api/rescues/:id",
    allow(ADMIN, {
      tags,
      summary: "Disarm a rescue, and stop watching its triggers. What has been sent stays sent",
      params: idParams,
      response: { 200: deleted },
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        await takeLock(tx, "events");
        const rescue = held(caller, "rescue", await findRescue(tx.db, caller, request.params.id));
        const alertId = await disarm(tx, rescue, parts.clock.now());
        const words = `Belfry would no longer rescue these coins. Done by ${caller.actor}.`;
        await report(tx, parts, caller, rescue, {
          type: "rescue.disarmed",
          words,
          alertId,
        });
        return { deleted: rescue.id };
      }),
  );
}
