// How two towers become partners, and cease to be.
import { randomBytes } from "node:crypto";
import { type Actor, createAccount, findOwner, hashPassword } from "../../core/accounts/index.ts";
import { end } from "../../core/alerts/index.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { baseOf } from "../../core/net/address.ts";
import type { Pruner } from "../../core/store/prune.ts";
import { NOT_SEALED_YET, sealInto } from "../../core/store/sealed.ts";
import { isSameSecret } from "../../core/store/secret.ts";
import { type Tx, writeUnderLock } from "../../core/store/store.ts";
import { DAY, type Millis } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import { ask } from "./client.ts";
import { forgetGuestChannels } from "./guest-channels.ts";
import { dropCopy } from "./holding.ts";
import type { RequestOf } from "./messages.ts";
import {
  findPartner,
  nameOf,
  ownName,
  type Partner,
  type PartnerParts,
  partnersIn,
  secretsOf,
  tell,
  updatePartner,
} from "./partner.ts";
import { newKeyPair } from "./signing.ts";

export const INVITATION_LIFE: Millis = DAY;

/** About thirty of the Rewind app's largest files. */
const USUAL_STORAGE = 64 * 2 ** 20;

const LINE = /belfry-partner:([\w-]{64})@(https?:\/\/[^\s"'<>]+)/;

export interface Wishes {
  name?: string | undefined;
  notify?: string[] | undefined;
}

async function insert(
  tx: Tx,
  { secret, clock }: PartnerParts,
  fields: Pick<Partner, "name" | "state" | "url" | "their_key">,
  { token, notify = [] }: Wishes & { token: string },
): Promise<Partner> {
  const { signingKey, publicKey } = newKeyPair();
  const partner = await tx.db
    .insertInto("partners")
    .values({
      ...fields,
      own_key: publicKey,
      secrets_sealed: NOT_SEALED_YET,
      storage: USUAL_STORAGE,
      created_at: clock.now(),
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  const secrets = JSON.stringify({ signingKey, token, notify });
  return {
    ...partner,
    secrets_sealed: await sealInto(tx, secret, "partners.secrets_sealed", partner, secrets),
  };
}

/** Returns the line for the other tower's owner. It works once. */
export function invite(
  parts: PartnerParts,
  who: Actor,
  wishes: Wishes,
): Promise<[Partner, string]> {
  const token = randomBytes(16).toString("hex");
  return writeUnderLock(parts.store, async (tx) => {
    const fields = {
      name: wishes.name ?? "",
      state: "invited",
      url: null,
      their_key: null,
    } as const;
    const partner = await insert(tx, parts, fields, { ...wishes, token });
    await parts.audit.record(tx, who, "partner.invited", { partnerId: partner.id });
    const code = Buffer.from(partner.own_key + token, "hex").toString("base64url");
    return [partner, `belfry-partner:${code}@${parts.publicUrl()}`];
  });
}

async function activate(
  parts: PartnerParts,
  id: number,
  changes: Partial<Partner>,
): Promise<Partner> {
  const { store, clock, audit } = parts;
  const passwordHash = await hashPassword(randomBytes(32).toString("hex"));
  return writeUnderLock(store, async (tx) => {
    const before = await findPartner(tx.db, id);
    if (before?.state !== "invited" && before?.state !== "joining")
      throw new Refusal(409, "this invitation has been used or withdrawn");
    const guest = {
      email: `partner-${id}@partner.invalid`,
      passwordHash,
      owner: false,
      metered: false,
      actor: "Belfry",
    };
    const { account } = await createAccount(tx, parts, guest);
    const workspace = tx.db.updateTable("workspaces").set({ is_guest: 1 });
    await workspace.where("id", "=", account.workspace_id).execute();
    const partner: Partner = {
      ...before,
      ...changes,
      state: "active",
      account_id: account.id,
      heard_at: clock.now(),
    };
    const { id: _, ...columns } = partner;
    await updatePartner(tx, id, columns);
    const workspaceId = (await findOwner(tx.db))?.workspace_id ?? null;
    await audit.record(tx, { actor: "Belfry", workspaceId }, "partner.paired", {
      partnerId: id,
      url: partner.url,
    });
    const body = `It is the tower at ${partner.url}. It can now send to your channels, and gets a sealed copy of each rescue that you share. If you did not expect that, end it in the dashboard.`;
    await tell(
      tx,
      "our owner",
      partner,
      { type: "partner.paired", title: `${nameOf(partner)} is now a partner`, body },
      clock.now(),
    );
    tx.announce("partners");
    return partner;
  });
}

/** The inviter's side. A request that is repeated, because its reply was lost, changes nothing. */
export async function acceptPairing(
  parts: PartnerParts,
  partner: Partner,
  from: string,
  request: RequestOf<"pair">,
): Promise<void> {
  if (partner.state !== "invited") return;
  if (!isSameSecret(request.token, secretsOf(partner, parts.secret).token))
    throw new Refusal(403, "the line is not the one that it printed");
  if (parts.clock.now() - partner.created_at > INVITATION_LIFE)
    throw new Refusal(410, "the invitation is over a day old. Ask for a new one");
  const url = new URL(request.url);
  await activate(parts, partner.id, {
    name: partner.name || url.host,
    url: baseOf(url),
    their_key: from,
  });
}

/** The side of whoever was given the line. */
export async function join(parts: PartnerParts, line: string, wishes: Wishes): Promise<Partner> {
  const { store } = parts;
  const [, code = "", address = ""] = LINE.exec(line) ?? [];
  if (!URL.canParse(address))
    throw new Refusal(
      400,
      "line: must be the whole line that `belfry partner invite` printed on the other tower",
    );
  const [bytes, url] = [Buffer.from(code, "base64url"), new URL(address)];
  const [their_key, token] = [bytes.toString("hex", 0, 32), bytes.toString("hex", 32)];
  const joining = await writeUnderLock(store, async (tx) => {
    const known = await partnersIn(tx.db, "invited", "joining", "active").execute();
    if (known.some(({ own_key }) => own_key === their_key))
      throw new Refusal(400, "line: it is this tower's own. Add it on the other one");
    const earlier = known.find((one) => one.their_key === their_key);
    if (earlier?.state === "active")
      throw new Refusal(409, `line: ${nameOf(earlier)} is a partner already`);
    const fields = { name: url.host, state: "joining", url: baseOf(url), their_key } as const;
    return earlier
      ? { ...earlier, url: fields.url }
      : insert(tx, parts, fields, { ...wishes, token });
  });
  await ask(parts, joining, "pair", { token, url: parts.publicUrl() }).catch((error: unknown) => {
    const cause = reasonOf(error).replace(
      "it does not know this tower",
      "its invitation has been used or withdrawn",
    );
    throw new Refusal(502, `Cannot pair with the tower at ${url.host}: ${cause}.`);
  });
  return activate(parts, joining.id, { name: wishes.name ?? url.host, url: joining.url });
}

/**
 * Drops the partner's copies, and tells both owners. `ending` is our owner's wish, which the partner
 * has yet to confirm. `ended` is the partner's word, or our owner's that they will wait no longer.
 */
export function endPartnership(
  parts: PartnerParts,
  id: number,
  state: "ending" | "ended",
  who?: Actor,
): Promise<void> {
  const { store, clock, audit } = parts;
  return writeUnderLock(store, async (tx) => {
    const [partner, now] = [await findPartner(tx.db, id), clock.now()];
    if (!partner || partner.state === "ended") return;
    await updatePartner(tx, id, { state, fault: null, error: null, heard_at: now });
    if (state === "ended")
      await tx.db.deleteFrom("copy_placements").where("partner_id", "=", id).execute();
    if (who) await audit.record(tx, who, "partner.ended", { partnerId: id });
    tx.announce("partners");
    if (partner.state !== "active") return;
    const held = tx.db.selectFrom("held_copies").select("copy_id").where("partner_id", "=", id);
    for (const { copy_id } of await held.execute()) await dropCopy(tx, parts, partner, copy_id);
    await end(tx, "partner.down", [id], "over");
    const type = "partner.ended";
    const body = `This was done by ${who?.actor ?? "its owner"}. Neither tower will rescue the other's vaults any more.`;
    await tell(
      tx,
      "our owner",
      partner,
      { type, title: `The partnership with ${nameOf(partner)} has ended`, body },
      now,
    );
    // Their own tower may be down, and then nothing else would tell them.
    const title = `Your partner ${ownName(parts)} has ended the partnership`;
    if (who)
      await tell(
        tx,
        "their owner",
        partner,
        { type, title, body: "It no longer holds your rescues, or watches your tower." },
        now,
      );
  });
}

/** Forgets a former partner's channels once its last message has had a day to leave, and unused invitations. */
export const prunePartners: Pruner = async (tx, now) => {
  const former = await partnersIn(tx.db, "ending", "ended")
    .where("heard_at", "<", now - DAY)
    .execute();
  let count = 0;
  for (const partner of former.filter(({ account_id }) => account_id !== null))
    count += await forgetGuestChannels(tx, partner);
  const unused = await partnersIn(tx.db, "invited", "joining")
    .where("created_at", "<", now - 2 * INVITATION_LIFE)
    .execute();
  for (const { id } of unused) {
    await tx.db.deleteFrom("partner_nonces").where("partner_id", "=", id).execute();
    await tx.db.deleteFrom("partners").where("id", "=", id).execute();
  }
  return count + unused.length;
};
