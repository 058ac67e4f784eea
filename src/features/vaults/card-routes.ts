// The two ways to mend a vault's "is it there?" check.
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, idParams } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { chargeCaller } from "./admission.ts";
import { nameOf } from "./announcements.ts";
import { firstTriggersOf } from "./groups.ts";
import {
  ACT,
  coin,
  findVault,
  reportVault,
  tags,
  type VaultParts,
  viewVault,
} from "./vault-routes.ts";
import { vaultView } from "./views.ts";
import { createVault } from "./workspace-vaults.ts";

export function addCardRoutes(api: Server, parts: VaultParts): void {
  const { store, clock, audit } = parts;

  api.post(
    "/api/vaults/:id/coin",
    allow(ACT, {
      tags,
      summary:
        "Watch the coin of a vault that is known only by its triggers, as a second registration of it",
      params: idParams,
      body: bodyOf({ outpoint: coin }),
      response: { 201: vaultView },
    }),
    async (request, reply) => {
      const caller = callerOf(request);
      if (parts.withCommitments && !caller.account.is_owner)
        throw new Refusal(403, "On this tower a coin needs its commitment. Add it as a vault.");
      const view = await store.write(async (tx) => {
        const bare = await findVault(tx.db, caller, request.params.id);
        if ((bare.workspace_id ?? caller.workspaceId) !== caller.workspaceId)
          throw new Refusal(403, "This vault is not your workspace's to change.");
        const trigger = (await firstTriggersOf(tx.db, [bare.id])).get(bare.id);
        if (!trigger || (await viewVault(tx.db, caller, bare.id)).outpoints.length > 0)
          throw new Refusal(409, "This vault's coin is known already.");
        // A rescue's own watch may trip only on triggers. The shared one shows that the two are one vault.
        const keys = {
          txids: [trigger],
          outpoints: [request.body.outpoint],
          parent: undefined,
          committed: false,
        };
        const vault = {
          ...keys,
          workspaceId: caller.workspaceId,
          network: bare.network,
          name: nameOf(bare),
        };
        const id = await createVault(
          tx,
          vault,
          await chargeCaller(tx, parts, request, 2),
          clock.now(),
        );
        await reportVault(tx, parts, caller, "vault.created", await findVault(tx.db, caller, id));
        return viewVault(tx.db, caller, id);
      });
      return reply.code(201).send(view);
    },
  );

  api.post(
    "/api/vaults/:id/put-away",
    allow(
      { role: "owner", scope: "vaults:write" },
      {
        tags,
        summary:
          "Leave a phone's vault out of the checks while its coin is not there. It still rings",
        params: idParams,
        response: { 200: z.object({ putAway: z.int() }) },
      },
    ),
    (request) =>
      store.write(async (tx) => {
        const caller = callerOf(request);
        const vault = await findVault(tx.db, caller, request.params.id);
        if (vault.workspace_id !== null)
          throw new Refusal(409, "This vault is not a phone's. Stop watching it instead.");
        const update = tx.db.updateTable("registrations").set({ retired_at: clock.now() });
        await update.where("watch_id", "=", vault.id).execute();
        await audit.record(tx, caller, "vault.put_away", {
          vaultId: vault.id,
          name: nameOf(vault),
        });
        return { putAway: vault.id };
      }),
  );
}
