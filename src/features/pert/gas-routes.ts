import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { allow } from "../../core/http/access.ts";
import { bodyOf, units } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { writeUnderLock } from "../../core/store/store.ts";
import type { StationView } from "../gas/index.ts";
import { found, notServed } from "./errors.ts";
import { idField, optional } from "./fields.ts";
import { idOf, idOfText, withId } from "./ids.ts";
import type { PertParts } from "./parts.ts";
import { setAutoFuel, stationsOf } from "./stations.ts";
import { updateVault, vaultIn, type Workspace, workspaceOf } from "./vaults.ts";

const tags = ["Pert: gas station"];
const READ = { role: "viewer", scope: "gas:read" } as const;
const WRITE = { role: "admin", scope: "gas:write" } as const;
const [currencyParams, vaultParams] = [z.object({ cid: idField }), z.object({ vid: idField })];

/** Pert's -1 becomes one ETH for each unit of gas. The station's daily budget still holds. */
const NO_PRICE_LIMIT = 10n ** 18n;

const limitsBody = bodyOf({
  cap: optional(units),
  threshold: optional(units),
  max_gas_price: optional(
    z.preprocess((given) => (given === "-1" ? String(NO_PRICE_LIMIT) : given), units),
  ),
});

const stationIdOf = ({ caller }: Workspace): string => idOf("gas station", caller.workspaceId);

function viewStation(workspace: Workspace, station: StationView): object {
  const { network, cap, threshold, maxGasPrice, address } = station;
  return {
    gas_station_id: stationIdOf(workspace),
    currency_id: idOfText("currency", network),
    cap,
    threshold,
    max_gas_price: BigInt(maxGasPrice) >= NO_PRICE_LIMIT ? "-1" : maxGasPrice,
    belfry: { address },
  };
}

export function addGasRoutes(api: Server, parts: PertParts): void {
  const { store, audit, evmClients } = parts;

  async function stationOf(request: FastifyRequest & { params: { cid: string } }) {
    const workspace = await workspaceOf(parts, request);
    const { network, token } = found("currency", withId(workspace.currencies, request.params.cid));
    if (token) throw new Refusal(400, "cid: is a token, and gas is paid in the chain's own coin");
    const stations = await stationsOf(parts, workspace.own);
    const station = stations.find((one) => one.network === network);
    return { workspace, station: found("gas station", station) };
  }

  api.get(
    "/api/v1/gas_station",
    allow(READ, { tags, summary: "The workspace's gas stations, as one" }),
    async (request) => {
      const workspace = await workspaceOf(parts, request);
      const stations = await stationsOf(parts, workspace.own);
      if (stations.length === 0) return { configured: false };
      return {
        configured: true,
        gas_station: {
          id: stationIdOf(workspace),
          workspace_id: workspace.id,
          vault_id: workspace.vaults.find(({ row }) => row.is_gas_station)?.id,
          assets: stations.map((station) => viewStation(workspace, station)),
        },
      };
    },
  );

  api.get(
    "/api/v1/gas_station/:cid",
    allow(READ, { tags, summary: "Get one chain's limits, in wei", params: currencyParams }),
    async (request) => {
      const { workspace, station } = await stationOf(request);
      return viewStation(workspace, station);
    },
  );

  api.put(
    "/api/v1/gas_station/configuration/currency/:cid",
    allow(WRITE, {
      tags,
      summary: "Change the limits given, in wei",
      params: currencyParams,
      body: limitsBody,
    }),
    async (request) => {
      const { workspace, station } = await stationOf(request);
      const { cap, threshold, max_gas_price: maxGasPrice } = request.body;
      const limits = { cap, threshold, maxGasPrice };
      return viewStation(
        workspace,
        await workspace.own.patch(`gas-stations/${station.id}`, limits),
      );
    },
  );

  api.post(
    "/api/v1/gas_station/vault/:vid",
    allow(WRITE, {
      tags,
      summary: "Open a station on each EVM chain, under this vault's name. Its coins are not used",
      params: vaultParams,
    }),
    async (request, reply) => {
      const workspace = await workspaceOf(parts, request);
      const [vault, { caller, own }] = [vaultIn(workspace, request.params.vid), workspace];
      if (evmClients.length === 0)
        throw notServed("This tower follows no EVM chain, so it has no use for a gas station.");
      for (const { name } of evmClients) await own.post("gas-stations", { network: name });
      await writeUnderLock(store, async (tx) => {
        const all = tx.db.updateTable("pert_vaults").where("workspace_id", "=", caller.workspaceId);
        await all.set({ is_gas_station: 0 }).execute();
        await updateVault(tx, parts, vault, { is_gas_station: 1 });
        await audit.record(tx, caller, "pert.gas_station_assigned", { vault: vault.row.name });
      });
      return reply.code(204).send();
    },
  );

  for (const [action, enabled] of Object.entries({ activate: true, deactivate: false })) {
    api.post(
      `/api/v1/vault/accounts/:vid/autofuel/${action}`,
      allow(WRITE, {
        tags,
        summary: `Turn auto-fuel ${enabled ? "on" : "off"} for a vault's Safes`,
        params: vaultParams,
      }),
      async (request, reply) => {
        const workspace = await workspaceOf(parts, request);
        const vault = vaultIn(workspace, request.params.vid);
        await setAutoFuel(parts, workspace.own, vault.guarded, enabled);
        await writeUnderLock(store, async (tx) => {
          await updateVault(tx, parts, vault, { auto_fuel: enabled ? 1 : 0 });
          const details = { vault: vault.row.name, enabled };
          await audit.record(tx, workspace.caller, "pert.auto_fuel_set", details);
        });
        return reply.code(204).send();
      },
    );
  }
}
