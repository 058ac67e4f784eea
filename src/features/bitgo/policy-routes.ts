// A wallet's policy rules. What loosens them waits, and is answered as a pending approval.
import type { FastifyReply } from "fastify";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { expecting, text } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { SECOND } from "../../lib/clock.ts";
import { oneLine } from "../../lib/text.ts";
import type { BookView, ChangeReply } from "../cosigner/index.ts";
import { invalid, notFound } from "./errors.ts";
import { walletParams as params } from "./fields.ts";
import { idOf } from "./ids.ts";
import { ADMIN, type BitgoParts, READ } from "./parts.ts";
import { viewPendingApproval } from "./pending-approvals.ts";
import { guardOf, type Rule, ruleIdOf, rulesOn } from "./policy.ts";
import { type ListEdit, listEditOf, ruleBody, type Terms, termsOf } from "./rule-terms.ts";
import { type Wallet, walletOf } from "./wallet-lookup.ts";
import { viewWallet } from "./wallets.ts";

const tags = ["BitGo: policy"];
const URL = "/api/v2/:coin/wallet/:walletId/policy/rule";

const isConflict = (error: unknown): boolean => error instanceof Refusal && error.status === 409;
const waitsOf = ({ approval }: ChangeReply): number[] => (approval ? [approval.id] : []);

async function findRule(wallet: Wallet, id: string): Promise<Rule | undefined> {
  const named = (await rulesOn(wallet)).filter((rule) => ruleIdOf(rule) === id);
  const own = named.find(({ guardedWalletId }) => guardedWalletId !== null);
  if (own || named.length === 0) return own;
  throw new Refusal(
    409,
    "id: this rule binds every wallet. Change it in the dashboard or at /api/rules",
  );
}

/** Returns the ids of the approvals that it waits for. */
async function editList({ own, coin }: Wallet, book: BookView, edit: ListEdit): Promise<number[]> {
  const path = `address-books/${book.id}/entries`;
  const [waits, listed] = [[] as number[], new Set<string>()];
  const wanted = new Map(edit.add.map(({ address, label }) => [address, label]));
  for (const entry of book.entries.filter(({ network }) => network === coin.network)) {
    // There and back, to spell it as the request's addresses are.
    const address = await coin.fromClient(await coin.toClient(entry.address));
    const goes =
      edit.remove.some((one) => one.address === address) || (edit.isWhole && !wanted.has(address));
    if (!goes && entry.id !== null) listed.add(address);
    if (!goes) continue;
    if (entry.id === null) await own.post(`approvals/${entry.approvalId}/reject`);
    else waits.push(...waitsOf(await own.delete(`${path}/${entry.id}`)));
  }
  for (const [address, label] of wanted) {
    try {
      // For one that is blocked already, this ends a removal that waits.
      waits.push(...waitsOf(await own.post(path, { address, network: coin.network, label })));
    } catch (error) {
      if (!listed.has(address) || !isConflict(error)) throw error;
    }
  }
  return waits;
}

/** A new, empty book. One that a deleted rule of this name left behind must not count again. */
async function newBook({ own, guarded }: Wallet, id: string, terms: Terms): Promise<BookView> {
  const name = `${oneLine(id, 60)} (BitGo rule of wallet ${guarded.id})`;
  const { books } = await own.get<{ books: BookView[] }>("address-books");
  const left = books.find((book) => book.name === name);
  if (left) await own.delete(`address-books/${left.id}`);
  return own.post("address-books", { name, kind: terms.type === "allow_list" ? "allow" : "block" });
}

const isList = ({ type }: Terms): boolean => type === "allow_list" || type === "block_list";

async function addRule(
  wallet: Wallet,
  name: string,
  terms: Terms,
  edit: ListEdit,
): Promise<number[]> {
  const { own, guarded } = wallet;
  const book = isList(terms) ? await newBook(wallet, name, terms) : undefined;
  await own.post("rules", { ...terms, name, guardedWalletId: guarded.id, bookId: book?.id });
  return book ? editList(wallet, book, edit) : [];
}

async function updateRule(
  wallet: Wallet,
  rule: Rule,
  terms: Terms,
  edit: ListEdit,
): Promise<number[]> {
  const { own, guarded } = wallet;
  const { id, bookId } = rule;
  if ((isList(rule) || isList(terms)) && rule.type !== terms.type)
    throw invalid("type: a list cannot change its type. Add a new rule, and delete this one");
  const { rules, books } = await guardOf(own);
  const book = books.find((one) => one.id === bookId);
  if (
    book &&
    rules.some((other) => other.bookId === bookId && other.guardedWalletId !== guarded.id)
  )
    throw new Refusal(
      409,
      "Other wallets' rules use this list too. Change it at /api/address-books",
    );
  const put = async (): Promise<number[]> =>
    waitsOf(await own.put(`rules/${id}`, { ...terms, guardedWalletId: guarded.id, bookId }));
  if (!book) return put();
  // Clients repeat the action with each address. That must not end a change to it that waits.
  const isSame = (["action", "approvals", "delayMs"] as const).every(
    (key) => rule[key] === terms[key],
  );
  return [...(isSame ? [] : await put()), ...(await editList(wallet, book, edit))];
}

export function addPolicyRoutes(api: Server, parts: BitgoParts): void {
  async function answer(
    wallet: Wallet,
    waits: number[],
    reply: Pick<FastifyReply, "statusCode" | "request">,
  ): Promise<object> {
    const [own, [first]] = [wallet.own.with({}), waits];
    if (first === undefined) return viewWallet(parts, callerOf(reply.request), { ...wallet, own });
    reply.statusCode = 202;
    const pendingApproval = await viewPendingApproval(parts, own, first);
    const pendingApprovalIds = waits.map((id) => idOf("pending approval", id));
    return { ...pendingApproval, pendingApproval, pendingApprovalIds };
  }

  for (const method of ["POST", "PUT"] as const) {
    const summary = method === "POST" ? "Add a policy rule" : "Change a policy rule, or add it";
    api.route({
      method,
      url: URL,
      ...allow(ADMIN, { tags, summary, params, body: ruleBody }),
      async handler(request, reply) {
        const [wallet, asked] = [await walletOf(parts, request), request.body];
        const [terms, edit] = [termsOf(asked, wallet.coin), await listEditOf(asked, wallet.coin)];
        const rule = await findRule(wallet, asked.id);
        if (rule && method === "POST") throw new Refusal(409, "id: another rule has it");
        const waits = rule
          ? updateRule(wallet, rule, terms, edit)
          : addRule(wallet, asked.id, terms, edit);
        return answer(wallet, await waits, reply);
      },
    });
  }

  api.delete(
    URL,
    allow(ADMIN, {
      tags,
      summary: "Delete a policy rule, after approval or the delay",
      params,
      body: z.object({ id: text(100) }, expecting("a JSON object")),
    }),
    async (request, reply) => {
      const wallet = await walletOf(parts, request);
      const rule = await findRule(wallet, request.body.id);
      if (!rule) throw notFound("policy rule");
      return answer(wallet, waitsOf(await wallet.own.delete(`rules/${rule.id}`)), reply);
    },
  );

  api.get(
    "/api/v2/:coin/wallet/:walletId/spending",
    allow(READ, {
      tags,
      summary: "The wallet's spending limits, and how much of each is spent",
      params,
    }),
    async (request) => {
      const wallet = await walletOf(parts, request);
      const limits = (await rulesOn(wallet)).filter(({ limit }) => limit !== undefined);
      const views = limits.map(async (rule) => {
        const { spent } = await wallet.own.get<{ spent: string | null }>(`rules/${rule.id}/usage`);
        return {
          coin: wallet.coin.name,
          ruleId: ruleIdOf(rule),
          timeWindow: (rule.windowMs ?? 0) / SECOND,
          limitAmountString: rule.limit,
          // A limit on each spend alone has a window of no length, in which nothing is spent.
          amountSpentString: spent ?? "0",
        };
      });
      return { velocityLimitSpending: await Promise.all(views) };
    },
  );
}
