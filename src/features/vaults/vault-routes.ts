import { z } from "zod";
import { type AccountParts, type Caller, callerOf, held, seen } from "../../core/accounts/index.ts";
import { acknowledge } from "../../core/alerts/index.ts";
import { recordEvents } from "../../core/delivery/events.ts";
import { allow } from "../../core/http/access.ts";
import {
  bodyOf,
  deleted,
  expecting,
  idParams,
  networkName,
  requireNetwork,
  text,
} from "../../core/http/fields.ts";
import { pageFields, pageQuery, readPage } from "../../core/http/paging.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import type { Db, Tx } from "../../core/store/store.ts";
import { normalizeTxid } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { outpoint, splitOutpoint } from "../../lib/bitcoin/transaction.ts";
import { oneLine } from "../../lib/text.ts";
import type { AdmissionParts } from "./admission.ts";
import { chargeCaller, costOf } from "./admission.ts";
import { nameOf, vaultAlerts } from "./announcements.ts";
import { isPaid, readCommitment } from "./commitments.ts";
import { list, triggers, wholeNumber } from "./requests.ts";
import type { Responder } from "./responder.ts";
import {
  openAlertsOf,
  type VaultRow,
  vaultView,
  viewVaults,
  visibleVaults,
  watchesOf,
} from "./views.ts";
import { createVault, deleteVault, type NewVault } from "./workspace-vaults.ts";

const MAX_OUTPOINTS = 100;

export const tags = ["Vaults"];
export const READ = { role: "viewer", scope: "vaults:read" } as const;
export const ACT = { role: "spender", scope: "vaults:write" } as const;

export interface VaultParts extends AccountParts, AdmissionParts {
  networks: NetworkName[];
  /** Whether each address has a daily budget of triggers. */
  limited: boolean;
  responder: Responder;
}

export const coin = z
  .union([z.string(), z.object({ txid: z.string(), vout: wholeNumber })], expecting("txid:vout"))
  .transform((given, context) => {
    const written = typeof given === "string" ? given : `${given.txid}:${given.vout}`;
    const [, hash, vout] = /^\s*(\w+):(\d{1,9})\s*$/.exec(written) ?? [];
    const txid = normalizeTxid(hash);
    if (txid) return outpoint(txid, Number(vout));
    context.addIssue({ code: "custom", message: "must be a txid, a colon and an output's number" });
    return z.NEVER;
  });

const vaultBody = bodyOf({
  network: networkName,
  name: text(200),
  triggerTxIds: triggers.optional().describe("Txids, each of which would open the vault"),
  commitment: z
    .string(expecting("a transaction in hex"))
    .optional()
    .describe("The transaction that made the vault, in hex. Any spend of its output rings"),
  vaultOutput: wholeNumber
    .optional()
    .describe("Which output of the commitment. By default the first"),
  outpoints: list(MAX_OUTPOINTS, "outpoints")
    .pipe(z.array(coin))
    .optional()
    .describe("Coins as `txid:vout`. Any spend of one rings"),
});

async function admit(
  parts: VaultParts,
  caller: Caller,
  body: z.infer<typeof vaultBody>,
): Promise<NewVault> {
  const { network, name, triggerTxIds: txids = [], vaultOutput = 0 } = body;
  requireNetwork(parts.networks, network);
  const commitment = body.commitment === undefined ? undefined : readCommitment(body.commitment);
  if (typeof commitment === "string") {
    throw new Refusal(400, `commitment: is not a transaction (${commitment})`);
  }
  if (body.vaultOutput !== undefined && vaultOutput >= (commitment?.outputScripts.length ?? 0)) {
    throw new Refusal(400, "vaultOutput: must be the number of one of the commitment's outputs");
  }
  const coins = [
    ...(commitment ? [outpoint(commitment.txid, vaultOutput)] : []),
    ...(body.outpoints ?? []),
  ];
  const outpoints = [...new Map(coins.map((point) => [point.toString("hex"), point])).values()];
  if (txids.length + outpoints.length === 0) {
    throw new Refusal(
      400,
      "There is nothing to watch. Give triggerTxIds, a commitment or outpoints.",
    );
  }
  const parent =
    parts.withCommitments && !caller.account.is_owner ? (commitment?.txid ?? "") : undefined;
  if (parent !== undefined) {
    const covered = outpoints.every((point) => splitOutpoint(point).txid === parent);
    if (!commitment || !covered || !(await isPaid(commitment, { ...parts, network }))) {
      throw new Refusal(403, "commitment: must pay an authorised address, and make every outpoint");
    }
  }
  const { workspaceId } = caller;
  return {
    workspaceId,
    network,
    name,
    txids,
    outpoints,
    parent,
    committed: commitment !== undefined,
  };
}

export async function findVault(db: Db, caller: Caller, id: number): Promise<VaultRow> {
  return seen(
    caller,
    "vault",
    await visibleVaults(db, caller).where("id", "=", id).executeTakeFirst(),
  );
}

export async function viewVault(
  db: Db,
  caller: Caller,
  id: number,
): Promise<z.infer<typeof vaultView>> {
  const [view] = await viewVaults(db, caller, [await findVault(db, caller, id)]);
  return view as z.infer<typeof vaultView>;
}

export async function reportVault(
  tx: Tx,
  { clock, audit }: VaultParts,
  caller: Caller,
  type: "vault.created" | "vault.deleted",
  vault: VaultRow,
  alertId: number | null = null,
): Promise<void> {
  const { id: vaultId, network, workspace_id: workspaceId } = vault;
  const data = { vaultId, name: nameOf(vault), network };
  const state = type === "vault.created" ? "is being watched" : "is no longer watched";
  const words = {
    title: `Vault “${oneLine(data.name)}” ${state}`,
    body: `Done by ${caller.actor}.`,
  };
  await recordEvents(tx, [
    { type, at: clock.now(), network, workspaceId, alertId, ...words, data },
  ]);
  await audit.record(tx, caller, type, data);
}

export function addVaultRoutes(api: Server, parts: VaultParts): void {
  const { store, clock } = parts;

  api.post(
    "/api/vaults",
    allow(ACT, {
      tags,
      summary: "Watch a vault. One that has been opened already rings too",
      body: vaultBody,
      response: { 201: vaultView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      const vault = await admit(parts, caller, request.body);
      const view = await store.write(async (tx) => {
        const cost = costOf([vault], vault.name) + vault.outpoints.length;
        const spent = await chargeCaller(tx, parts, request, cost);
        const id = await createVault(tx, vault, spent, clock.now());
        await reportVault(tx, parts, caller, "vault.created", await findVault(tx.db, caller, id));
        return viewVault(tx.db, caller, id);
      });
      return reply.code(201).send(view);
    },
  );

  api.get(
    "/api/vaults",
    allow(READ, {
      tags,
      summary: "List vaults, the newest first",
      querystring: pageQuery(100, 200),
      response: { 200: z.object({ vaults: z.array(vaultView), ...pageFields }) },
    }),
    async (request) => {
      const caller = callerOf(request);
      const [rows, page] = await readPage(visibleVaults(store.db, caller), request.query);
      return { vaults: await viewVaults(store.db, caller, rows), ...page };
    },
  );

  api.get(
    "/api/vaults/:id",
    allow(READ, { tags, summary: "Get a vault", params: idParams, response: { 200: vaultView } }),
    (request) => viewVault(store.db, callerOf(request), request.params.id),
  );

  api.delete(
    "/api/vaults/:id",
    allow(
      { role: "admin", scope: "vaults:write" },
      {
        tags,
        summary: "Stop watching a vault. Its alerts stay",
        params: idParams,
        response: { 200: deleted },
      },
    ),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const vault = held(caller, "vault", await findVault(tx.db, caller, request.params.id));
        const armed = await parts.responder.armedFor(tx.db, vault.id);
        if (armed) throw new Refusal(409, `${armed} depends on this vault. Disarm that instead.`);
        const alertId = await deleteVault(tx, vault.id, clock.now());
        await reportVault(tx, parts, caller, "vault.deleted", vault, alertId);
        return { deleted: vault.id };
      }),
  );

  api.post(
    "/api/vaults/:id/acknowledge",
    allow(ACT, {
      tags,
      summary: "Answer the alerts that a vault has now. A later one rings again",
      params: idParams,
      response: { 200: vaultView },
    }),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const { id } = await findVault(tx.db, caller, request.params.id);
        const watchIds = [...(await watchesOf(tx.db, [id])).keys()];
        const open = await openAlertsOf(tx.db, caller)
          .where("alerts.watch_id", "in", watchIds)
          .execute();
        const alertIds = open.map((alert) => alert.id);
        await acknowledge(tx, parts, vaultAlerts(parts.responder), alertIds, caller);
        return viewVault(tx.db, caller, id);
      }),
  );
}
