import { z } from "zod";
import { allow } from "../../core/http/access.ts";
import { bodyOf, text, truth } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { writeUnderLock } from "../../core/store/store.ts";
import type { GuardView } from "../cosigner/index.ts";
import { found } from "./errors.ts";
import { idField, listQuery, nameField, optional, pageOf, queryFlag } from "./fields.ts";
import { ADMIN, type PertParts, READ } from "./parts.ts";
import { requireGasScopes, stationsIfAllowed } from "./stations.ts";
import { vaultStatusOf, viewVault, viewWallets, walletStatusOf } from "./vault-views.ts";
import {
  insertVault,
  requireFreeName,
  updateVault,
  type Vault,
  vaultIn,
  type Wallet,
  type Workspace,
  workspaceOf,
} from "./vaults.ts";

const tags = ["Pert: vaults"];
const params = z.object({ vid: idField });

export function addVaultRoutes(api: Server, parts: PertParts): void {
  const { store, audit } = parts;

  /** With `wallets`, each vault lists those that are its own. */
  async function viewAll(workspace: Workspace, vaults: Vault[], wallets?: Wallet[]) {
    const [stations, views] = [await stationsIfAllowed(parts, workspace), [] as object[]];
    for (const vault of vaults) {
      const own = wallets?.filter((wallet) => wallet.vault === vault);
      const assets = own && (await viewWallets(workspace, own));
      views.push({ ...viewVault(workspace, vault, stations), assets });
    }
    return views;
  }

  const viewOne = async (workspace: Workspace, vault: Vault, wallets?: Wallet[]) =>
    (await viewAll(workspace, [vault], wallets))[0];

  api.get(
    "/api/v1/vault",
    allow(READ, {
      tags,
      summary: "List the vaults: the groups of guarded wallets, and each wallet that has no group",
      querystring: listQuery.extend({
        active_only: queryFlag,
        currency_id: optional(idField),
        extended: queryFlag,
      }),
    }),
    async (request) => {
      const { active_only, currency_id, extended = false } = request.query;
      const workspace = await workspaceOf(parts, request, { balances: extended });
      const wallets = workspace.wallets
        .filter(({ currency }) => !currency_id || currency.id === currency_id)
        .filter((wallet) => !active_only || walletStatusOf(wallet) === "active");
      const matching = workspace.vaults
        .filter((vault) => !currency_id || wallets.some((wallet) => wallet.vault === vault))
        .filter((vault) => !active_only || vaultStatusOf(vault) === "active");
      const [vaults, page] = pageOf(matching, request.query);
      return { vaults: await viewAll(workspace, vaults, extended ? wallets : undefined), ...page };
    },
  );

  api.get(
    "/api/v1/vault/by-name",
    allow(READ, {
      tags,
      summary: "Get a vault by its name",
      querystring: z.object({ name: text(100).toLowerCase(), extended: queryFlag }),
    }),
    async (request) => {
      const { name, extended = false } = request.query;
      const workspace = await workspaceOf(parts, request, { balances: extended });
      const vault = workspace.vaults.find(({ row }) => row.name.toLowerCase() === name);
      return viewOne(workspace, found("vault", vault), extended ? workspace.wallets : undefined);
    },
  );

  api.post(
    "/api/v1/vault",
    allow(ADMIN, {
      tags,
      summary: "Make an empty vault",
      body: bodyOf({ name: nameField, auto_fuel: optional(truth) }),
    }),
    async (request) => {
      const { name, auto_fuel: autoFuel = false } = request.body;
      const workspace = await workspaceOf(parts, request);
      if (autoFuel) requireGasScopes(workspace);
      const vault = await writeUnderLock(store, async (tx) => {
        await audit.record(tx, workspace.caller, "pert.vault_created", { name, autoFuel });
        return insertVault(tx, parts, workspace, name, autoFuel);
      });
      return viewOne(workspace, vault);
    },
  );

  api.put(
    "/api/v1/vault/:vid/rename",
    allow(ADMIN, {
      tags,
      summary: "Rename a vault, which moves its guarded wallets to the group of that name",
      params,
      body: bodyOf({ name: nameField }),
    }),
    async (request) => {
      const [workspace, { name }] = [await workspaceOf(parts, request), request.body];
      const vault = vaultIn(workspace, request.params.vid);
      const renamed = await writeUnderLock(store, async (tx) => {
        await requireFreeName(tx.db, workspace, name, vault.id);
        const details = { from: vault.row.name, name };
        await audit.record(tx, workspace.caller, "pert.vault_renamed", details);
        return updateVault(tx, parts, vault, { name });
      });
      for (const { id } of vault.guarded)
        await workspace.own.patch(`guarded-wallets/${id}`, { group: name });
      return viewOne(workspace, renamed);
    },
  );

  api.put(
    "/api/v1/vault/:vid/unfreeze",
    allow(ADMIN, {
      tags,
      summary: "Ask to unfreeze a vault's wallets. It stays frozen until approval or the delay",
      params,
    }),
    async (request) => {
      const workspace = await workspaceOf(parts, request);
      const [vault, { own }] = [vaultIn(workspace, request.params.vid), workspace];
      if ((await own.get<GuardView>("cosigner")).frozenAt !== null) {
        const message =
          "The whole workspace is frozen. Ask to end that in the dashboard, or at POST /api/cosigner/unfreeze.";
        throw new Refusal(409, message, { code: "FROZEN" });
      }
      for (const { id, frozenAt } of vault.guarded) {
        if (frozenAt !== null) await own.post(`guarded-wallets/${id}/unfreeze`);
      }
      return viewOne(workspace, vault);
    },
  );
}
