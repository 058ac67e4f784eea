// The channels on which each tower may ring the other's owner.
import { findOwner } from "../../core/accounts/index.ts";
import { parseWebhookSecret } from "../../core/delivery/channels/signatures.ts";
import {
  type Endpoint,
  removeEndpoint,
  setState,
  secretsOf as signingSecretsOf,
} from "../../core/delivery/endpoints.ts";
import { isPrivateHost } from "../../core/net/public-only.ts";
import { carries, Hearing } from "../../core/protection/hearing.ts";
import { NOT_SEALED_YET, sealInto } from "../../core/store/sealed.ts";
import { type Db, type Tx, writeUnderLock } from "../../core/store/store.ts";
import { reasonOf } from "../../lib/errors.ts";
import { MOST_CHANNELS, type SharedChannel } from "./messages.ts";
import { guestOf, ownName, type Partner, type PartnerParts, secretsOf, tell } from "./partner.ts";

/** Web Push is missing, as a subscription takes messages only from the tower that it was made for. */
const SHAREABLE = ["ntfy", "telegram", "webhook", "mail"];

/** Ours, for a partner: those that our owner chose for it, or else those that carry our alerts. */
export async function channelsFor(
  { store, secret, clock, ntfyUrl }: PartnerParts,
  partner: Partner,
): Promise<SharedChannel[]> {
  const now = clock.now();
  const workspaceId = (await findOwner(store.db))?.workspace_id;
  const all = await new Hearing(store.db, now, workspaceId).channelsOf(workspaceId ?? 0);
  const own = all
    .filter((endpoint) => SHAREABLE.includes(endpoint.kind) && carries(endpoint, "vault.triggered"))
    .map((endpoint) => ({
      url: secret.unseal("endpoints.url_sealed", endpoint),
      secret: endpoint.kind === "webhook" ? signingSecretsOf(endpoint, secret, now)[0] : undefined,
    }));
  const { notify } = secretsOf(partner, secret);
  const chosen = notify.length > 0 ? notify.map((url) => ({ url })) : own;
  // A bare topic would go to the partner's ntfy server, and not to ours.
  const server = ntfyUrl?.protocol === "https:" ? `${ntfyUrl.host}/` : "";
  return chosen.slice(0, MOST_CHANNELS).map((channel) => ({
    ...channel,
    url: channel.url.replace(/^ntfy:\/\/(?=[\w-]+(\?|$))/, `$&${server}`),
  }));
}

export async function guestEndpoints(db: Db, partner: Partner): Promise<Endpoint[]> {
  const { workspace_id } = await guestOf(db, partner);
  return db
    .selectFrom("endpoints")
    .selectAll()
    .where("workspace_id", "=", workspace_id)
    .orderBy("id")
    .execute();
}

/** A partner's channel gets no more trust than any other account's. Returns its kind, or throws. */
async function vet(parts: PartnerParts, { url, secret }: SharedChannel): Promise<string> {
  const { kind, host, label } = parts.channels.parse(url);
  if (secret !== undefined) parseWebhookSecret(secret);
  if (!SHAREABLE.includes(kind)) throw new Error(`${kind} works only from your own tower`);
  if (host !== undefined && !parts.allowPrivateTargets && (await isPrivateHost(host, parts)))
    throw new Error(`${label} is not a public address`);
  return kind;
}

/** Proves the channels, and lets their owner see that this tower can ring them. */
export async function greetGuest(
  tx: Tx,
  parts: PartnerParts,
  partner: Partner,
  why: "new" | "drill",
): Promise<void> {
  // Their owner cannot sign in here, so a suspended channel gets another chance at each drill.
  for (const { id, state } of await guestEndpoints(tx.db, partner))
    if (state === "suspended") await setState(tx, id, { state: "active", now: parts.clock.now() });
  const title = `${why === "drill" ? "Drill: your" : "Your"} partner ${ownName(parts)} can ring you here`;
  const body =
    "It will if your tower goes silent or blind, or if a vault that you have shared with it is opened. This does not say how your coins stand.";
  await tell(
    tx,
    "their owner",
    partner,
    { type: "partner.greeting", title, body, simulation: why === "drill" },
    parts.clock.now(),
  );
}

/** Theirs. With `replace`, any others go. Returns why some cannot be used. */
export async function setGuestChannels(
  parts: PartnerParts,
  partner: Partner,
  given: SharedChannel[],
  mode: "replace" | "add",
): Promise<string[]> {
  const { store, secret, clock } = parts;
  const nameOf = (channel: SharedChannel): string => `${channel.url} ${channel.secret ?? ""}`;
  const storedOn = async (db: Db): Promise<Map<string, number>> =>
    new Map(
      (await guestEndpoints(db, partner)).map((endpoint) => {
        const url = secret.unseal("endpoints.url_sealed", endpoint);
        return [
          nameOf({ url, secret: signingSecretsOf(endpoint, secret, clock.now())[0] }),
          endpoint.id,
        ];
      }),
    );
  const [stored, wanted] = [
    await storedOn(store.db),
    new Map(given.map((one) => [nameOf(one), one])),
  ];
  const [fresh, faults]: [[SharedChannel, string][], string[]] = [[], []];
  for (const [name, channel] of wanted) {
    if (stored.has(name)) continue;
    await vet(parts, channel).then(
      (kind) => fresh.push([channel, kind]),
      (error: unknown) => faults.push(reasonOf(error).slice(0, 200)),
    );
  }
  const isUnwanted = (name: string): boolean => mode === "replace" && !wanted.has(name);
  if (fresh.length === 0 && ![...stored.keys()].some(isUnwanted)) return faults;
  await writeUnderLock(store, async (tx) => {
    const [present, { workspace_id }, now] = [
      await storedOn(tx.db),
      await guestOf(tx.db, partner),
      clock.now(),
    ];
    for (const [name, id] of present) if (isUnwanted(name)) await removeEndpoint(tx, id);
    const added: number[] = [];
    for (const [channel, kind] of fresh.filter(([one]) => !present.has(nameOf(one)))) {
      const row = await tx.db
        .insertInto("endpoints")
        .values({
          ...{ origin: "api", workspace_id, trusted: 0, kind, url_sealed: NOT_SEALED_YET },
          ...{ events: '["vault.triggered"]', confirmations: 0, state: "active", created_at: now },
          description: "Rings a partner tower's owner",
        })
        .returning("id")
        .executeTakeFirstOrThrow();
      await sealInto(tx, secret, "endpoints.url_sealed", row, channel.url);
      if (channel.secret)
        await sealInto(tx, secret, "endpoints.secret_sealed", row, channel.secret);
      added.push(row.id);
    }
    if (added.length === 0) return;
    await greetGuest(tx, parts, partner, "new");
    await parts.ringOpen(tx, added, now, workspace_id);
  });
  return faults;
}

export async function forgetGuestChannels(tx: Tx, partner: Partner): Promise<number> {
  const endpoints = await guestEndpoints(tx.db, partner);
  for (const { id } of endpoints) await removeEndpoint(tx, id);
  return endpoints.length;
}
