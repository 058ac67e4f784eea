import { allow } from "../../core/http/access.ts";
import { bodyOf } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { sum } from "../../lib/amounts.ts";
import { groupBy } from "../../lib/batches.ts";
import type { GuardedView } from "../cosigner/index.ts";
import { currenciesOf, requireCurrency, viewCurrency } from "./currencies.ts";
import { idField, listQuery, optional, pageOf } from "./fields.ts";
import { ADMIN, type PertParts, READ } from "./parts.ts";
import { requireGasScopes, setAutoFuel } from "./stations.ts";
import { type Balance, balanceOf, viewBalance, viewWallets } from "./vault-views.ts";
import {
  addressesOf,
  type Vault,
  vaultIn,
  type Wallet,
  type Workspace,
  walletsIn,
  workspaceOf,
} from "./vaults.ts";

const tags = ["Pert: wallets"];

/**
 * The wallet whose user and backup keys a new one gets, since Pert's call names none. It is the
 * oldest on the network: no guarded wallet can be deleted, so nobody can put another in its place.
 */
function modelOn({ guarded }: Workspace, network: string): GuardedView {
  const oldest = guarded.find((wallet) => wallet.network === network);
  if (oldest) return oldest;
  const message = `A new wallet takes your user and backup keys from the workspace's first wallet on ${network}, and there is none. Make it with: belfry wallet create`;
  throw new Refusal(409, message, { code: "NO_KEYS" });
}

/** Guarded wallets have names, each its own. */
function nameFor({ guarded }: Workspace, { row }: Vault, network: string): string {
  const taken = new Set(guarded.map(({ name }) => name.toLowerCase()));
  for (let n = 1; ; n++) {
    const ending = ` (${network}${n > 1 ? ` ${n}` : ""})`;
    const name = row.name.slice(0, 100 - ending.length) + ending;
    if (!taken.has(name.toLowerCase())) return name;
  }
}

/** An admin can move any wallet into a group, so only one of the model's keys passes for the new one. */
function existingIn(vault: Vault, { network, keys }: GuardedView): GuardedView | undefined {
  return vault.guarded.find(
    (one) =>
      one.network === network && one.keys.user === keys.user && one.keys.backup === keys.backup,
  );
}

function balanceIn(wallet: Wallet): Balance {
  const balance = balanceOf(wallet);
  if (balance) return balance;
  throw new Refusal(503, `The totals are not known. ${wallet.guarded.problem}`);
}

export function addWalletRoutes(api: Server, parts: PertParts): void {
  async function create(workspace: Workspace, vault: Vault, model: GuardedView): Promise<number> {
    const { network, kind, keys, layout } = model;
    if (model.state === "frozen") {
      const message = `A new wallet would get the keys of guarded wallet ${model.id}, which is frozen. They may have been stolen.`;
      throw new Refusal(403, message, { code: "FROZEN" });
    }
    const isFuelled = kind === "safe" && vault.row.auto_fuel === 1;
    if (isFuelled) requireGasScopes(workspace);
    const made = await workspace.own.post<GuardedView>("guarded-wallets", {
      name: nameFor(workspace, vault, network),
      group: vault.row.name,
      network,
      userKey: keys.user,
      backupKey: keys.backup,
      layout: layout ?? undefined,
    });
    if (isFuelled) await setAutoFuel(parts, workspace.own, [made], true);
    return made.id;
  }

  api.get(
    "/api/v1/currencies",
    allow(READ, { tags, summary: "List each network's coin, and the tokens that can be trusted" }),
    async (request) => (await currenciesOf(parts, new OwnApi(request))).map(viewCurrency),
  );

  api.get(
    "/api/v1/asset",
    allow(READ, {
      tags,
      summary: "List the wallets: each currency of each guarded wallet",
      querystring: listQuery.extend({ vaultID: optional(idField) }),
    }),
    async (request) => {
      const { vaultID } = request.query;
      const workspace = await workspaceOf(parts, request, { balances: true });
      const matching = workspace.wallets.filter(({ vault }) => !vaultID || vault.id === vaultID);
      const [wallets, page] = pageOf(matching, request.query);
      return { assets: await viewWallets(workspace, wallets), ...page };
    },
  );

  api.get(
    "/api/v1/asset/balances",
    allow(READ, { tags, summary: "The workspace's total in each currency" }),
    async (request) => {
      const { wallets } = await workspaceOf(parts, request, { balances: true });
      // Not by symbol, which would add a test network's coins to real ones.
      const totals = [...groupBy(wallets, ({ currency }) => currency)].map(([currency, own]) => {
        const [balances, { id, symbol, decimals }] = [own.map(balanceIn), currency];
        const total = sum(balances.map((one) => one.total));
        const available = sum(balances.map((one) => one.available));
        const amounts = viewBalance({ total, available }, decimals);
        return { currency_id: id, symbol, decimals, ...amounts };
      });
      return { symbol_balances: totals };
    },
  );

  api.post(
    "/api/v1/wallet",
    allow(ADMIN, {
      tags,
      summary: "Give a vault a wallet, with the keys of the workspace's first on that network",
      body: bodyOf({ currency_id: idField, vault_id: idField }),
    }),
    async (request) => {
      const workspace = await workspaceOf(parts, request);
      const [vault, { own }] = [vaultIn(workspace, request.body.vault_id), workspace];
      const currency = requireCurrency(workspace.currencies, request.body.currency_id);
      const model = modelOn(workspace, currency.network);
      const id =
        existingIn(vault, model)?.id ??
        (await create(workspace, vault, model).catch(async (error: unknown) => {
          // A request for another currency of the chain may have just made it, under the same name.
          const isTaken = error instanceof Refusal && error.message.startsWith("name:");
          const again = isTaken && vaultIn(await workspaceOf(parts, request), vault.id);
          return (again && existingIn(again, model)?.id) || Promise.reject(error);
        }));
      const guarded = await own.get<GuardedView>(`guarded-wallets/${id}`);
      if (guarded.kind === "bitcoin" && (await addressesOf(own, guarded)).length === 0)
        await own.post(`guarded-wallets/${id}/addresses`);
      const wallets = walletsIn({ ...vault, guarded: [guarded] }, [currency]);
      return { assets: await viewWallets(workspace, wallets) };
    },
  );
}
