import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { type Caller, callerOf, holderOf, planOf } from "../../core/accounts/index.ts";
import { numeral } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Db } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import type { WalletParts } from "./parts.ts";
import { handleOf } from "./reading.ts";
import { type Wallet, walletsByHandle } from "./wallet.ts";

export const addressParams = z.object({
  address: z.string().describe("What was given when it was added, or its `id`"),
});

export const workspaceField = {
  workspace: numeral(0).optional().describe("For the tower's owner: another workspace to read"),
};

/** Whose wallets a request reads, and how far back their plan lets it. */
export interface Scope {
  workspaceId: number;
  since: Millis;
}

type Reading = FastifyRequest & { query: { workspace?: number | undefined } };

/** How far back the caller's plan lets them read. */
export async function historyStartOf(
  { store: { db }, clock }: WalletParts,
  caller: Caller,
): Promise<Millis> {
  if (caller.visibility === "all") return 0;
  const { history } = planOf(await holderOf(db, caller.workspaceId), clock.now());
  return history === null ? 0 : clock.now() - history;
}

export async function scopeOf(parts: WalletParts, request: Reading): Promise<Scope> {
  const caller = callerOf(request);
  const { workspace: workspaceId = caller.workspaceId } = request.query;
  if (caller.visibility !== "all" && workspaceId !== caller.workspaceId)
    throw new Refusal(404, "workspace: there is no such workspace");
  return { workspaceId, since: await historyStartOf(parts, caller) };
}

export async function findWallet(
  db: Db,
  { workspaceId }: Pick<Caller, "workspaceId">,
  handle: string,
): Promise<Wallet> {
  const wallet = (await walletsByHandle(db, workspaceId, [handle])).get(handle);
  if (wallet) return wallet;
  throw new Refusal(404, "Wallet not in watch list");
}

/** The handle under which a filter's wallet is stored, or would be. */
export async function storedHandleOf(
  { store, secret }: Pick<WalletParts, "store" | "secret">,
  caller: Caller,
  given: string,
): Promise<string> {
  const handle = await handleOf(secret, caller, given, "wallet");
  const wallets = await walletsByHandle(store.db, caller.workspaceId, [handle]);
  return wallets.get(handle)?.handle ?? handle;
}

/** The wallet that a path names. */
export async function walletOf(
  parts: WalletParts,
  request: Reading & { params: { address: string } },
): Promise<Scope & { wallet: Wallet }> {
  const handle = await handleOf(parts.secret, callerOf(request), request.params.address);
  const scope = await scopeOf(parts, request);
  return { ...scope, wallet: await findWallet(parts.store.db, scope, handle) };
}
