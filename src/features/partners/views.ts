import { z } from "zod";
import { networkName, oneOf, time } from "../../core/http/fields.ts";
import { parseColumn } from "../../core/store/columns.ts";
import type { Millis } from "../../lib/clock.ts";
import { allowanceOf } from "../fee-wallet/index.ts";
import { channelsFor } from "./guest-channels.ts";
import { usageOf } from "./holding.ts";
import { STAND_DOWN_PATH } from "./link-pages.ts";
import { type CopyStatus, copyStatusSchema, type Orders } from "./messages.ts";
import { INVITATION_LIFE } from "./pairing.ts";
import {
  findPartner,
  guestOf,
  type Partner,
  type PartnerParts,
  secretsOf,
  statusOf,
} from "./partner.ts";
import {
  digestOfOrders,
  keysOf,
  ordersFor,
  type Placement,
  placementsWith,
  type Shared,
  sharedCopies,
} from "./sharing.ts";
import { faultOf } from "./watchdog.ts";

const receiptView = z.object({ text: z.string(), signature: z.string() });

export const copyView = z.object({
  partnerId: z.int(),
  partner: z.string(),
  rescueId: z.int().nullable().describe("Null once it is disarmed, or no longer shared"),
  name: z.string(),
  network: networkName,
  state: oneOf(["confirmed", "sending", "changing", "dropping", "late"]).describe(
    "Only `confirmed` means that the partner has the copy and follows its latest orders. `late` means that it had sent the rescue before the stand-down",
  ),
  summary: z.string().describe("The same in a sentence or two"),
  confirmedAt: time.nullable(),
  receipt: receiptView.nullable().describe("Signed by the partner's `key`, with Ed25519"),
  rescueState: copyStatusSchema.shape.state.nullable().describe("As the partner last said"),
  standDownUntil: time.nullable().describe("Of a stand-down that was made by the link"),
  fault: z.string().nullable().describe("Why the partner could not use what the copy opened to"),
  standDownLink: z.string().optional().describe("Only for the tower's owner"),
});

export type CopyView = z.infer<typeof copyView>;

export const partnerView = z.object({
  id: z.int(),
  name: z.string(),
  state: oneOf(["invited", "active", "ending"]),
  url: z.string().nullable(),
  key: z.string().nullable(),
  expiresAt: time.nullable().describe("Of an invitation"),
  heardAt: time.nullable(),
  fault: oneOf(["silent", "blind"]).nullable(),
  error: z.string().nullable().describe("Why the last request to it failed"),
  sharedChannels: z.array(z.string()).describe("Yours, which it can send to"),
  hasOwnChannels: z
    .boolean()
    .describe("Unset while it is given the channels that carry your alerts"),
  account: z
    .string()
    .nullable()
    .describe("The `email` by which the fee wallet's allowances name it"),
  allowances: z
    .array(z.object({ network: networkName, remaining: z.string() }))
    .describe("What its rescues may spend here"),
  ourAllowances: z
    .array(z.object({ network: networkName, remaining: z.string() }))
    .describe("What ours may spend there"),
  held: z.object({ copies: z.int(), bytes: z.int(), quota: z.int() }).describe("Its copies here"),
  copies: z.array(copyView).describe("Our copies there"),
});

export type PartnerView = z.infer<typeof partnerView>;

const standsDown = (orders: Orders | undefined, now: Millis): boolean =>
  orders?.opening?.verdict === "stand-down" || (orders?.standDown?.until ?? 0) > now;

function stateOf(
  orders: Orders | undefined,
  placement: Placement | undefined,
  theirs: CopyStatus | undefined,
  now: Millis,
): CopyView["state"] {
  if (!orders) return "dropping";
  const isStoodDown = standsDown(orders, now);
  if (isStoodDown && (theirs?.state === "racing" || theirs?.state === "rescued")) return "late";
  if (placement?.confirmed === digestOfOrders(orders)) return "confirmed";
  // A partner may hold a copy whose receipt was lost, and would then sweep a withdrawal.
  return placement && (placement.confirmed !== null || isStoodDown) ? "changing" : "sending";
}

function summaryOf(
  { state, rescueState, standDownUntil, fault }: Omit<CopyView, "summary">,
  isStoodDown: boolean,
  error: string | null,
): string {
  const cause = error ? ` (${error})` : "";
  if (state === "sending") return `It does not hold this rescue yet${cause}.`;
  if (state === "late") return "It had sent the rescue already, so the stand-down came too late.";
  if (state === "dropping")
    return `It has not confirmed that it dropped this rescue${cause}, so it may still send it.`;
  if (state === "changing") {
    return isStoodDown
      ? `It has not confirmed the stand-down${cause}, so it may still sweep your withdrawal. Wait, or use its stand-down link.`
      : `It has not confirmed the latest change${cause}, so it follows the one before.`;
  }
  if (fault) return `It opened its copy, and cannot use it (${fault}).`;
  if (rescueState === "racing" || rescueState === "rescued") return "It has sent the rescue.";
  if (isStoodDown) return "It has confirmed the stand-down.";
  if (standDownUntil || rescueState === "stood-down")
    return "It was stood down by its link, which can also take that back.";
  return "It has confirmed the rescue and its terms.";
}

/** How our copies stand with one partner. */
export async function copiesWith(
  parts: PartnerParts,
  partner: Partner,
  { among, withLinks }: { among?: Shared[]; withLinks: boolean },
): Promise<CopyView[]> {
  const {
    store: { db },
    secret,
    clock,
  } = parts;
  const [channels, placements, now] = [
    await channelsFor(parts, partner),
    await placementsWith(db, partner),
    clock.now(),
  ];
  // Read after the receipts, so that none is shown without the state that came with it.
  const latest = (await findPartner(db, partner.id)) ?? partner;
  const said = new Map(statusOf(latest)?.copies.map((copy) => [copy.id, copy]));
  const views: CopyView[] = [];
  for (const shared of among ?? (await sharedCopies(db).execute())) {
    const [placement, theirs] = [placements.get(shared.id), said.get(shared.copy_id)];
    const orders = partner.state === "active" ? await ordersFor(db, shared, channels) : undefined;
    if (!orders && !placement) continue;
    const { receipt = null, confirmed_at = null, error = null } = placement ?? {};
    const view = {
      ...{
        partnerId: partner.id,
        partner: partner.name,
        name: shared.name,
        network: shared.network,
      },
      rescueId: orders ? shared.rescue_id : null,
      state: stateOf(orders, placement, theirs, now),
      confirmedAt: confirmed_at,
      receipt:
        receipt === null ? null : parseColumn(receiptView, receipt, "copy_placements.receipt"),
      rescueState: theirs?.state ?? null,
      standDownUntil: (theirs?.standDownUntil ?? 0) > now ? (theirs?.standDownUntil ?? null) : null,
      fault: theirs?.fault ?? null,
      ...(withLinks && {
        standDownLink: `${partner.url}${STAND_DOWN_PATH}/${keysOf(shared, secret).tokenFor(partner)}`,
      }),
    } as const;
    const summary = summaryOf(view, standsDown(orders, now), partner.error ?? error);
    views.push({ ...view, summary });
  }
  return views;
}

export async function viewPartner(
  parts: PartnerParts,
  partner: Partner,
  withLinks: boolean,
): Promise<PartnerView> {
  const {
    store: { db },
    secret,
    clock,
    networks,
    channels,
  } = parts;
  const { id, name, url, state, account_id } = partner;
  const allowances: PartnerView["allowances"] = [];
  for (const network of account_id === null ? [] : networks)
    allowances.push({
      network,
      remaining: String(await allowanceOf(db, account_id ?? 0, network)),
    });
  const labelOf = (channel: { url: string }): string => {
    try {
      return channels.parse(channel.url).label;
    } catch {
      return channel.url.split(":")[0] ?? "";
    }
  };
  return {
    ...{
      id,
      name,
      url,
      key: partner.their_key,
      heardAt: partner.heard_at,
      error: partner.error,
      allowances,
    },
    state: state as PartnerView["state"],
    expiresAt: state === "invited" ? partner.created_at + INVITATION_LIFE : null,
    fault: state === "active" ? faultOf(partner, clock.now()) : null,
    sharedChannels: (await channelsFor(parts, partner)).map(labelOf),
    hasOwnChannels: secretsOf(partner, secret).notify.length > 0,
    account: account_id === null ? null : (await guestOf(db, partner)).email,
    ourAllowances: (statusOf(partner)?.networks ?? []).map(({ network, allowance }) => ({
      network,
      remaining: String(allowance),
    })),
    held: { ...(await usageOf(db, partner)), quota: partner.storage },
    copies: state === "invited" ? [] : await copiesWith(parts, partner, { withLinks }),
  };
}
