import { z } from "zod";
import { type Caller, callerOf, hasScope, held } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { bodyOf, deleted, expecting, idParams, text, whole } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import { baseOf } from "../../core/net/address.ts";
import { sealInto } from "../../core/store/sealed.ts";
import { type Db, writeUnderLock } from "../../core/store/store.ts";
import { reasonOf } from "../../lib/errors.ts";
import { announceRescue, findRescue, READ, type Rescue } from "../rescue/index.ts";
import { MOST_CHANNELS } from "./messages.ts";
import { endPartnership, invite, join } from "./pairing.ts";
import {
  type Partner,
  type PartnerParts,
  partnersIn,
  secretsOf,
  updatePartner,
} from "./partner.ts";
import { prepareCopy, sharedCopies } from "./sharing.ts";
import { copiesWith, copyView, partnerView, viewPartner } from "./views.ts";

const tags = ["Partners"];
const OWNER_READS = { role: "owner", scope: "rescues:read", vital: true } as const;
const OWNER_WRITES = { role: "owner", scope: "rescues:write", vital: true } as const;

const sharingView = z.object({ shared: z.boolean(), copies: z.array(copyView) });

export type SharingView = z.infer<typeof sharingView>;

/** A stand-down link lasts, so it is shown only to those who could stand every rescue down anyway. */
const maySeeLinks = (caller: Caller): boolean =>
  caller.visibility === "all" && hasScope(caller, "rescues:write");

const listed = (db: Db) => partnersIn(db, "invited", "active", "ending");

async function listedPartner(db: Db, id: number): Promise<Partner> {
  const partner = await listed(db).where("id", "=", id).executeTakeFirst();
  if (partner) return partner;
  throw new Refusal(404, "There is no such partner.");
}

function addPartnerRoutes(api: Server, parts: PartnerParts): void {
  const { store, secret, audit } = parts;
  const channel = text(2048).superRefine((url, context) => {
    try {
      parts.channels.parse(url);
    } catch (error) {
      context.addIssue(reasonOf(error));
    }
  });
  const wishes = {
    name: text(100).optional().describe("By default, its host name"),
    notify: z
      .array(channel, expecting("a list of channels' URLs"))
      .max(MOST_CHANNELS, `must be at most ${MOST_CHANNELS}`)
      .optional()
      .describe("Where it may ring you. With none, it gets the channels that carry your alerts"),
  };

  api.get(
    "/api/partners",
    allow(OWNER_READS, {
      tags,
      summary: "List partners, and how each copy stands with them",
      response: { 200: z.object({ partners: z.array(partnerView) }) },
    }),
    async (request) => {
      const partners = [];
      for (const partner of await listed(store.db).execute())
        partners.push(await viewPartner(parts, partner, maySeeLinks(callerOf(request))));
      return { partners };
    },
  );

  api.post(
    "/api/partners/invitations",
    allow(OWNER_WRITES, {
      tags,
      summary: "Make the line that pairs another tower with this one. It works once, within a day",
      body: bodyOf(wishes),
      response: { 201: partnerView.extend({ line: z.string() }) },
    }),
    async (request, reply) => {
      const [partner, line] = await invite(parts, callerOf(request), request.body);
      return reply.code(201).send({ ...(await viewPartner(parts, partner, false)), line });
    },
  );

  api.post(
    "/api/partners",
    allow(OWNER_WRITES, {
      tags,
      summary: "Pair with the tower that made this line",
      body: bodyOf({ line: text(2000), ...wishes }),
      response: { 201: partnerView },
    }),
    async (request, reply) => {
      const { line, ...rest } = request.body;
      return reply.code(201).send(await viewPartner(parts, await join(parts, line, rest), false));
    },
  );

  api.patch(
    "/api/partners/:id",
    allow(OWNER_WRITES, {
      tags,
      summary: "Rename a partner, or change its URL, the channels that it has, or its storage",
      params: idParams,
      body: bodyOf({
        ...wishes,
        url: z.url({ protocol: /^https?$/, ...expecting("an http or https URL") }).optional(),
        storageMb: whole(0, 10_000).optional(),
      }),
      response: { 200: partnerView },
    }),
    async (request) => {
      const { name, notify, url, storageMb } = request.body;
      await writeUnderLock(store, async (tx) => {
        const partner = await listedPartner(tx.db, request.params.id);
        await updatePartner(tx, partner.id, {
          name: name ?? partner.name,
          url: url && partner.url ? baseOf(new URL(url)) : partner.url,
          storage: storageMb === undefined ? partner.storage : storageMb * 2 ** 20,
        });
        const secrets = JSON.stringify({
          ...secretsOf(partner, secret),
          ...(notify && { notify }),
        });
        await sealInto(tx, secret, "partners.secrets_sealed", partner, secrets);
        await audit.record(tx, callerOf(request), "partner.changed", {
          partnerId: partner.id,
          name,
          url,
          storageMb,
        });
        tx.announce("partners");
      });
      return viewPartner(
        parts,
        await listedPartner(store.db, request.params.id),
        maySeeLinks(callerOf(request)),
      );
    },
  );

  api.delete(
    "/api/partners/:id",
    allow(OWNER_WRITES, {
      tags,
      summary:
        "End a partnership. It stays listed until the partner confirms, or this is called again",
      params: idParams,
      response: { 200: deleted },
    }),
    async (request) => {
      const { id, state } = await listedPartner(store.db, request.params.id);
      await endPartnership(parts, id, state === "active" ? "ending" : "ended", callerOf(request));
      return { deleted: id };
    },
  );
}

function addSharingRoutes(api: Server, parts: PartnerParts): void {
  const { store, secret, clock, audit } = parts;
  const path = "/api/rescues/:id/partners";
  const common = { tags, params: idParams, response: { 200: sharingView } };
  const copyOf = (db: Db, { id }: Rescue) => sharedCopies(db).where("rescue_id", "=", id).execute();

  async function viewSharing(caller: Caller, rescue: Rescue): Promise<SharingView> {
    // A partner that has yet to drop a copy may still send it.
    const among = await sharedCopies(store.db)
      .where((eb) => eb.or({ rescue_id: rescue.id, former_rescue_id: rescue.id }))
      .execute();
    const copies: SharingView["copies"] = [];
    for (const partner of among.length > 0
      ? await partnersIn(store.db, "active", "ending").execute()
      : [])
      copies.push(...(await copiesWith(parts, partner, { among, withLinks: maySeeLinks(caller) })));
    return { shared: among.some(({ rescue_id }) => rescue_id !== null), copies };
  }

  async function share(caller: Caller, id: number, isWanted: boolean): Promise<SharingView> {
    const rescue = held(caller, "rescue", await findRescue(store.db, caller, id));
    if (isWanted && !(await partnersIn(store.db, "active").executeTakeFirst()))
      throw new Refusal(409, "This tower has no partner. Pair with one first.", {
        code: "NO_PARTNER",
      });
    const save = isWanted ? await prepareCopy(store.db, secret, rescue) : undefined;
    await writeUnderLock(store, async (tx) => {
      if ((await copyOf(tx.db, rescue)).length > 0 === isWanted) return;
      if (save) await save(tx);
      else
        await tx.db
          .updateTable("shared_copies")
          .set({ rescue_id: null, former_rescue_id: id })
          .where("rescue_id", "=", id)
          .execute();
      const words = `${isWanted ? "Each partner gets a sealed copy" : "Partners will no longer rescue it"}. Done by ${caller.actor}.`;
      await announceRescue(
        tx,
        rescue,
        { type: "rescue.changed", words, data: { shared: isWanted, by: caller.actor } },
        clock.now(),
      );
      await audit.record(tx, caller, "rescue.changed", { rescueId: id, shared: isWanted });
      tx.announce("partners");
    });
    return viewSharing(caller, rescue);
  }

  api.get(
    path,
    allow(READ, { ...common, summary: "Which partners have confirmed a rescue's latest orders" }),
    async (request) =>
      viewSharing(
        callerOf(request),
        await findRescue(store.db, callerOf(request), request.params.id),
      ),
  );
  api.put(
    path,
    allow(OWNER_WRITES, {
      ...common,
      summary: "Leave a sealed copy of a rescue with every partner",
    }),
    (request) => share(callerOf(request), request.params.id, true),
  );
  api.delete(
    path,
    allow(OWNER_WRITES, { ...common, summary: "Have every partner drop its copy" }),
    (request) => share(callerOf(request), request.params.id, false),
  );
}

export function addRoutes(api: Server, parts: PartnerParts): void {
  addPartnerRoutes(api, parts);
  addSharingRoutes(api, parts);
}
