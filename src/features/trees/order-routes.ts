import { z } from "zod";
import type { AccountParts } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, expecting, idParams, numeral } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { type Hash, isHash } from "../../lib/bitcoin/bytes.ts";
import { counted } from "../../lib/text.ts";
import { ACT, MOST_HOURS, USUAL_HOURS } from "../rescue/index.ts";
import { MOST_COUNTED } from "../vaults/index.ts";
import { expectMove } from "./arming.ts";
import { change, type TreeEdit, tags } from "./changes.ts";
import { Steps } from "./steps.ts";
import { amend, planner } from "./trees.ts";
import { shownTree, treeView } from "./views.ts";

const MOST_TXIDS = 250;

const common = { tags, params: idParams, response: { 200: treeView } };

const txids = z
  .array(
    z.string(expecting("a txid")).trim().toLowerCase().refine(isHash, "must be 64 hex digits"),
    expecting("an array"),
  )
  .min(1, "must not be empty")
  .max(MOST_TXIDS, `must hold at most ${MOST_TXIDS}`);

async function expectAll(
  { tx, treeRow, report }: TreeEdit,
  parts: AccountParts,
  given: Hash[],
  hours: number,
): Promise<void> {
  const { goesCold, isOpening } = await planner();
  const steps = new Steps(tx.db, parts.secret, treeRow);
  const known = await tx.db
    .selectFrom("tree_moves")
    .selectAll()
    .where("tree_id", "=", treeRow.id)
    .execute();
  if (known.filter(({ standing }) => standing === "announced").length >= MOST_COUNTED) {
    throw new Refusal(
      409,
      "Too many announced transactions have never come. Take them back first.",
    );
  }
  const news: { txid: Hash; words: string }[] = [];
  for (const txid of new Set(given)) {
    const step = await steps.find(txid);
    if (treeRow.state !== "armed" && !(step && goesCold(step))) {
      throw new Refusal(
        409,
        "The tower has been set off, and is sending all of this vault to cold.",
        { code: "ALREADY_SENT" },
      );
    }
    const { standing, expected_until } = known.find((move) => move.txid === txid) ?? {};
    if (standing && (standing !== "announced" || expected_until === null)) continue;
    await expectMove(tx, treeRow, { txid, kind: step?.kind }, { hours, now: parts.clock.now() });
    const time = step && isOpening(step) ? ` within ${counted(hours, "hour")}` : "";
    news.push({ txid, words: (step?.name ?? `the spend ${txid}`) + time });
  }
  if (news.length === 0) return;
  const what = news[0]?.words + (news.length > 1 ? `, and ${news.length - 1} more` : "");
  const words = `Belfry will let ${what} pass. If that is wrong, push the vault to cold in the dashboard now.`;
  await report({ type: "tree.announced", words, data: { txids: news.map(({ txid }) => txid) } });
}

/**
 * The routes by which a person says which transactions are theirs. No phone or answer link reaches
 * them.
 */
export function addOrderRoutes(api: Server, parts: AccountParts): void {
  api.post(
    "/api/trees/:id/announce",
    allow(ACT, {
      ...common,
      summary: "Say that these transactions are yours, before they are broadcast",
      body: bodyOf({
        txids,
        hours: numeral(1, MOST_HOURS)
          .default(USUAL_HOURS)
          .describe(`How long to expect an opening. By default ${USUAL_HOURS}`),
      }),
    }),
    async (request) => {
      await change(parts, request, (one) =>
        expectAll(one, parts, request.body.txids, request.body.hours),
      );
      return shownTree(parts, request);
    },
  );

  api.delete(
    "/api/trees/:id/announce",
    allow(ACT, {
      ...common,
      summary: "Take back every announced transaction that has not been seen",
    }),
    async (request) => {
      await change(parts, request, async ({ tx, treeRow, report }) => {
        const key = { tree_id: treeRow.id, standing: "announced" } as const;
        const gone = await tx.db
          .deleteFrom("tree_moves")
          .where((eb) => eb.and(key))
          .returning("txid")
          .execute();
        if (gone.length > 0)
          await report({
            type: "tree.retracted",
            words: `That was ${counted(gone.length, "transaction")}.`,
          });
      });
      return shownTree(parts, request);
    },
  );

  api.post(
    "/api/trees/:id/push",
    allow(ACT, {
      ...common,
      summary: "Send all that is left to cold now. It cannot be called back",
      body: bodyOf({ confirm: z.literal(true, expecting("true")) }),
    }),
    async (request) => {
      await change(parts, request, async ({ tx, treeRow, caller, report }) => {
        if (treeRow.state !== "armed") return;
        await amend(tx, treeRow, { state: "pushing", alarm_by: caller.actor });
        await report({ type: "tree.alarmed", words: "All that is left goes to your cold wallet." });
      });
      return shownTree(parts, request);
    },
  );
}
