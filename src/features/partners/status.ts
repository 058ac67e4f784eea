// What each tower tells the other of itself, twice a minute. One that can call the other is enough.
import type { Tx } from "../../core/store/store.ts";
import { sum } from "../../lib/amounts.ts";
import { isTestNetwork } from "../../lib/bitcoin/networks.ts";
import { allowanceOf, coinsOf } from "../fee-wallet/index.ts";
import { assess, type Health } from "../health/index.ts";
import { channelsFor, guestEndpoints, setGuestChannels } from "./guest-channels.ts";
import { statusOfCopy } from "./holding.ts";
import {
  type CopyStatus,
  type Greeting,
  MOST_CHANNELS,
  MOST_COPIES,
  type Status,
} from "./messages.ts";
import {
  findPartner,
  type Partner,
  type PartnerParts,
  statusOf,
  updatePartner,
} from "./partner.ts";

/** A tower that is this many blocks behind its partner may have been cut off from the real chain. */
const MOST_LAG = 3;

/** Why a partner's channels were last refused, by partner. They are vetted again at each greeting. */
const refusals = new WeakMap<object, Map<number, string[]>>();

function refusalsOn({ store }: PartnerParts): Map<number, string[]> {
  const known = refusals.get(store) ?? new Map<number, string[]>();
  refusals.set(store, known);
  return known;
}

async function networksFor(
  parts: PartnerParts,
  partner: Partner,
  health: Health,
): Promise<Status["networks"]> {
  const { store, networks, sources } = parts;
  const all: Status["networks"] = [];
  for (const network of networks) {
    const {
      problems = [],
      idle,
      scannedHeight = null,
    } = health.networks.find((one) => one.network === network) ?? {};
    const allowance = Number((await allowanceOf(store.db, partner.account_id ?? 0, network)) ?? 0n);
    const coins = Number(sum((await coinsOf(store.db, network)).map(({ sats }) => sats)));
    const readsBlocks = sources.some(
      (source) => source.network === network && source.kind !== "electrum",
    );
    const database = health.database === "ok" ? undefined : "Its database is failing.";
    all.push({
      network,
      height: idle ? null : scannedHeight,
      blindness: (database ?? problems[0])?.slice(0, 400) ?? null,
      handicap: readsBlocks
        ? null
        : "Its only sources are Electrum servers, which cannot show a transaction by a hint.",
      allowance,
      funded: Math.min(coins, allowance),
    });
  }
  return all;
}

export async function greetingFor(parts: PartnerParts, partner: Partner): Promise<Greeting> {
  const { db } = parts.store;
  const held = await db
    .selectFrom("held_copies")
    .selectAll()
    .where("partner_id", "=", partner.id)
    .execute();
  const copies: Status["copies"] = [];
  for (const copy of held) copies.push(await statusOfCopy(db, copy));
  const endpoints = await guestEndpoints(db, partner);
  const failing = endpoints.flatMap(({ kind, error }) =>
    error ? `its last message by ${kind} failed (${error.slice(0, 200)})` : [],
  );
  const faults = [...(refusalsOn(parts).get(partner.id) ?? []), ...failing].slice(0, MOST_CHANNELS);
  return {
    status: {
      networks: await networksFor(parts, partner, await assess(parts)),
      copies,
      channels: { working: endpoints.length - failing.length, faults },
    },
    channels: await channelsFor(parts, partner),
  };
}

/** Why a tower would miss a theft. While it guards mainnet, its test networks do not count. */
export function blindnessOf({ networks }: Status, ours: Health): string | undefined {
  const followed = networks.filter(
    ({ height, blindness }) => height !== null || blindness !== null,
  );
  const real = followed.filter(({ network }) => !isTestNetwork(network));
  return (real.length > 0 ? real : followed)
    .map(({ network, height, blindness }) => {
      const own =
        ours.networks.find((one) => one.network === network && !one.idle)?.scannedHeight ?? 0;
      const isBehind = height !== null && own - height >= MOST_LAG;
      return (
        blindness ??
        (isBehind ? `It is at block ${height} of ${network}, which has reached ${own}.` : undefined)
      );
    })
    .find(Boolean);
}

export async function takeGreeting(
  parts: PartnerParts,
  partner: Partner,
  { status, channels }: Greeting,
): Promise<void> {
  const { store, clock } = parts;
  refusalsOn(parts).set(partner.id, await setGuestChannels(parts, partner, channels, "replace"));
  const isBlind = blindnessOf(status, await assess(parts)) !== undefined;
  const blind_since = isBlind ? (partner.blind_since ?? clock.now()) : null;
  await store.write((tx) =>
    updatePartner(tx, partner.id, {
      status: JSON.stringify(status),
      heard_at: clock.now(),
      blind_since,
    }),
  );
}

/** What a partner said of one copy as it took its orders, which may have come too late. */
export async function noteCopy(tx: Tx, partnerId: number, copy: CopyStatus): Promise<void> {
  const partner = await findPartner(tx.db, partnerId);
  const status = partner && statusOf(partner);
  if (!status) return;
  const copies = [copy, ...status.copies.filter(({ id }) => id !== copy.id)].slice(0, MOST_COPIES);
  await updatePartner(tx, partnerId, { status: JSON.stringify({ ...status, copies }) });
}
