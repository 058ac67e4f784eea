import { z } from "zod";
import { type Caller, callerOf, hasGuardedWallets } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { idParams } from "../../../core/http/fields.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import type { Db } from "../../../core/store/store.ts";
import { announceTightening, type Proposal } from "../changes.ts";
import { guardedById, nameOf } from "../guarded.ts";
import { ADMIN, type CosignerParts, inTurn, READ } from "../parts.ts";
import { rulesOf, type StoredRule } from "../rulebook.ts";
import { describeRule, isAsStrict, type RuleTerms } from "../rules.ts";
import { stirSpends } from "../spends.ts";
import { OUTCOMES, proposing } from "./proposing.ts";
import { ruleBody, ruleView, termsOf, viewRule } from "./rule-terms.ts";

const tags = ["Rules"];
const MOST_RULES = 200;
const MOST_WEBHOOKS = 5;

export function addRuleRoutes(api: Server, parts: CosignerParts): void {
  const { store, secret, clock } = parts;

  async function sentenceOf(db: Db, terms: RuleTerms): Promise<string> {
    const wallet =
      terms.walletId === null ? undefined : await guardedById({ db, secret }, terms.walletId);
    return `${describeRule(terms)} (${wallet ? `Wallet ${nameOf(wallet)}` : "Every wallet"})`;
  }

  async function findRule(db: Db, caller: Caller, id: number): Promise<StoredRule> {
    const rule = (await rulesOf(db, secret, caller.workspaceId)).find((one) => one.id === id);
    if (rule) return rule;
    throw new Refusal(404, "There is no such rule.");
  }

  /** Without `id`, the rule is a new one. */
  async function requireRoom(db: Db, caller: Caller, terms: RuleTerms, id?: number): Promise<void> {
    const others = (await rulesOf(db, secret, caller.workspaceId)).filter((rule) => rule.id !== id);
    const webhooks = [...others, terms].filter(({ type }) => type === "webhook");
    if (others.length < MOST_RULES && webhooks.length <= MOST_WEBHOOKS) return;
    throw new Refusal(
      409,
      `A workspace may have ${MOST_RULES} rules, ${MOST_WEBHOOKS} of them webhooks.`,
    );
  }

  async function edit(
    db: Db,
    caller: Caller,
    id: number,
    terms: RuleTerms | null,
  ): Promise<Proposal> {
    const before = await findRule(db, caller, id);
    if (terms) await requireRoom(db, caller, terms, id);
    const old = `rule ${id}: ${await sentenceOf(db, before)}`;
    const summary = terms
      ? [`Replace ${old}`, `By: ${await sentenceOf(db, terms)}`]
      : [`Delete ${old}`];
    const waits =
      !(terms && isAsStrict(terms, before)) && (await hasGuardedWallets(db, caller.workspaceId));
    return { change: { kind: "rule", id, terms }, summary, waits };
  }

  api.get(
    "/api/rules",
    allow(READ, {
      tags,
      summary: "List the workspace's rules",
      response: { 200: z.object({ rules: z.array(ruleView) }) },
    }),
    async (request) => ({
      rules: (await rulesOf(store.db, secret, callerOf(request).workspaceId)).map(viewRule),
    }),
  );

  api.post(
    "/api/rules",
    allow(ADMIN, {
      tags,
      summary: "Add a rule. It binds at once",
      body: ruleBody,
      response: { 201: ruleView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const terms = await termsOf(parts, caller, request.body);
      const rule = await inTurn(parts, async (tx) => {
        await requireRoom(tx.db, caller, terms);
        const row = {
          workspace_id: caller.workspaceId,
          terms_sealed: secret.seal(JSON.stringify(terms)),
          created_at: clock.now(),
        };
        const { id } = await tx.db
          .insertInto("spending_rules")
          .values(row)
          .returning("id")
          .executeTakeFirstOrThrow();
        await stirSpends(tx, caller.workspaceId, row.created_at);
        await announceTightening(tx, parts, caller, [
          `Add rule ${id}: ${await sentenceOf(tx.db, terms)}`,
        ]);
        return { ...terms, id, createdAt: row.created_at };
      });
      return reply.code(201).send(viewRule(rule));
    },
  );

  api.put(
    "/api/rules/:id",
    allow(ADMIN, {
      tags,
      summary:
        "Replace a rule: at once if that is plainly as strict, and otherwise after approval or the delay",
      params: idParams,
      body: ruleBody,
      response: OUTCOMES,
    }),
    async (request, reply) => {
      const [caller, { id }] = [callerOf(request), request.params];
      const terms = await termsOf(
        parts,
        caller,
        request.body,
        await findRule(store.db, caller, id),
      );
      return proposing(parts, request, reply, (tx) => edit(tx.db, caller, id, terms));
    },
  );

  api.delete(
    "/api/rules/:id",
    allow(ADMIN, {
      tags,
      summary: "Delete a rule, after approval or the delay",
      params: idParams,
      response: OUTCOMES,
    }),
    (request, reply) =>
      proposing(parts, request, reply, (tx, caller) =>
        edit(tx.db, caller, request.params.id, null),
      ),
  );
}
