import type { Command } from "commander";
import { Outbound } from "../core/net/outbound.ts";
import type { CopyView, PartnerView, SharingView } from "../features/partners/index.ts";
import { type Millis, SECOND, sleep, steadyNow, systemClock } from "../lib/clock.ts";
import { reasonOf, SetupError } from "../lib/errors.ts";
import { counted, oneLine } from "../lib/text.ts";
import { Settings } from "./settings.ts";
import type { TowerClient } from "./tower-client.ts";
import { parseProxy } from "./values.ts";

/** How long a command waits for partners to confirm. The tower goes on trying afterwards. */
const CONFIRMATION_PATIENCE: Millis = 10 * SECOND;

interface Wishes {
  name?: string;
  channel?: string[];
}

const bodyOf = ({ name, channel }: Wishes) => ({ name, notify: channel });

function disclosureOf({ sharedChannels, hasOwnChannels }: PartnerView): string {
  if (sharedChannels.length === 0)
    return "You have no channel that it could ring you on. Add one, or give it its own with --channel.";
  const channels = `It can send to ${sharedChannels.join(", ")}.`;
  return hasOwnChannels
    ? channels
    : `${channels} Whoever knows an ntfy topic or a bot's token can also read it, so it is safer to give the partner a channel of its own, with --channel.`;
}

export async function invite(tower: TowerClient, wishes: Wishes): Promise<void> {
  const invitation = await tower.call<PartnerView & { line: string }>(
    "POST",
    "partners/invitations",
    bodyOf(wishes),
  );
  console.log(invitation.line);
  console.error(
    `\nThe other tower's owner gives that line to: belfry partner add\nIt works once, within a day. ${disclosureOf(invitation)}`,
  );
}

export async function add(tower: TowerClient, line: string, wishes: Wishes): Promise<void> {
  const partner = await tower.call<PartnerView>("POST", "partners", { line, ...bodyOf(wishes) });
  console.log(`“${oneLine(partner.name)}” is now partner ${partner.id}. ${disclosureOf(partner)}

Share a rescue with it:       belfry rescue share <name or id>
Let its rescues pay for fees: belfry partner allow ${partner.id} <sats>`);
}

const allPartners = async (tower: TowerClient): Promise<PartnerView[]> =>
  (await tower.call<{ partners: PartnerView[] }>("GET", "partners")).partners;

function describe(partner: PartnerView): string {
  const { id, name, state, url, fault, error, held, allowances, ourAllowances } = partner;
  if (state === "invited") return `Partner ${id}: invited, and has yet to answer`;
  const amounts = (all: PartnerView["allowances"]): string =>
    all
      .map(({ network, remaining }) => `${counted(BigInt(remaining), "sat")} on ${network}`)
      .join(", ") || "not known yet";
  const standing =
    state === "ending"
      ? "has yet to confirm the end"
      : fault
        ? `has gone ${fault.toUpperCase()}`
        : "active";
  const lines = [
    error && `The last request to it failed: ${error}.`,
    `It can send to: ${partner.sharedChannels.join(", ") || "nothing"}`,
    `Its copies here: ${held.copies}, which may spend ${amounts(allowances)}`,
    `Yours there may spend ${amounts(ourAllowances)}`,
    ...partner.copies.flatMap((copy) => [
      `“${oneLine(copy.name)}”: ${copy.summary}`,
      copy.standDownLink && `  Stand-down link: ${copy.standDownLink}`,
    ]),
  ];
  return [
    `Partner ${id}, “${oneLine(name)}” at ${url}: ${standing}`,
    ...lines.filter(Boolean).map((line) => `  ${line}`),
  ].join("\n");
}

export async function list(tower: TowerClient): Promise<void> {
  console.log(
    (await allPartners(tower)).map(describe).join("\n\n") ||
      "This tower has no partner. Find one, and run: belfry partner invite",
  );
}

async function findPartner(tower: TowerClient, nameOrId: string): Promise<PartnerView> {
  const all = await allPartners(tower);
  const byId = all.find(({ id }) => String(id) === nameOrId);
  const [byName, ...others] = all.filter(
    ({ name }) => name.toLowerCase() === nameOrId.trim().toLowerCase(),
  );
  const found = byId ?? (others.length === 0 ? byName : undefined);
  if (found) return found;
  throw new SetupError(
    `${byName ? "Several partners are" : "No partner is"} called “${oneLine(nameOrId)}”. See belfry partner list.`,
  );
}

export async function allow(
  tower: TowerClient,
  nameOrId: string,
  remaining: string,
  options: { network?: string },
): Promise<void> {
  const { id, account, allowances } = await findPartner(tower, nameOrId);
  if (!account) throw new SetupError("It has yet to answer the invitation.");
  const names = allowances.map(({ network }) => network as string);
  const network =
    options.network ?? (names.length === 1 ? names[0] : names.find((name) => name === "bitcoin"));
  if (!network) throw new SetupError(`Give a --network: ${names.join(", ")}.`);
  await tower.call("PUT", "fee-wallet/allowances", { email: account, network, remaining });
  console.log(describe(await findPartner(tower, String(id))));
}

export async function change(
  tower: TowerClient,
  nameOrId: string,
  { url, storage, ...wishes }: Wishes & { url?: string; storage?: string },
): Promise<void> {
  const { id } = await findPartner(tower, nameOrId);
  const storageMb = storage === undefined ? undefined : Number(storage);
  console.log(
    describe(await tower.call("PATCH", `partners/${id}`, { ...bodyOf(wishes), url, storageMb })),
  );
}

async function settled<T>(read: () => Promise<T>, isDone: (state: T) => boolean): Promise<T> {
  const end = steadyNow(systemClock) + CONFIRMATION_PATIENCE;
  for (;;) {
    const state = await read();
    if (isDone(state) || steadyNow(systemClock) >= end) return state;
    await sleep(systemClock, SECOND / 5);
  }
}

export async function end(tower: TowerClient, nameOrId: string): Promise<void> {
  const { id } = await findPartner(tower, nameOrId);
  await tower.call("DELETE", `partners/${id}`);
  const left = await settled(
    async () => (await allPartners(tower)).find((one) => one.id === id),
    (one) => !one,
  );
  console.log(
    left
      ? `${describe(left)}\n\nBelfry keeps telling it. To stop that, and forget it, run this command again.`
      : "The partnership has ended.",
  );
}

export async function requirePartner(tower: TowerClient): Promise<void> {
  if ((await allPartners(tower)).some(({ state }) => state === "active")) return;
  throw new SetupError("This tower has no partner. Pair with one first: belfry partner invite");
}

/** Waits a little for partners to confirm a rescue's orders, and says which have. Returns whether all have. */
export async function reportPartners(
  tower: TowerClient,
  rescueId: number,
  { withLinks = false } = {},
): Promise<boolean> {
  const isConfirmed = ({ state }: CopyView): boolean => state === "confirmed";
  const { copies } = await settled(
    () => tower.call<SharingView>("GET", `rescues/${rescueId}/partners`),
    (sharing) => sharing.copies.every((copy) => isConfirmed(copy) || copy.state === "late"),
  );
  for (const copy of copies) {
    console.log(`\nPartner “${oneLine(copy.partner)}”: ${copy.summary}`);
    if (copy.standDownLink && (withLinks || !isConfirmed(copy)))
      console.log(`  Stand-down link: ${copy.standDownLink}`);
  }
  if (withLinks && copies.length > 0)
    console.log(
      "\nKeep each link away from this tower and from the wallet's phone. If this tower is down, it is your only way to stop that partner from sweeping your own withdrawal.",
    );
  return copies.every(isConfirmed);
}

export async function standDownByLink(command: Command, link: string): Promise<void> {
  if (!/^https?:\/\/\S+\/stand-down\/[0-9a-f]{32}$/.test(link.trim()))
    throw new SetupError(
      "That is not a whole stand-down link. `belfry partner list` shows them while your tower runs.",
    );
  const outbound = new Outbound({
    proxy: new Settings(command, process.env).value("proxy", parseProxy),
  });
  const { status, body } = await outbound
    .call({ url: link.trim(), body: "", maxBytes: 100_000, signal: new AbortController().signal })
    .catch((error: unknown) => {
      throw new SetupError(`Cannot reach the partner (${reasonOf(error)}). It is not stood down.`);
    })
    .finally(() => outbound.close());
  const [, heading, first] = /<h1>(.*?)<\/h1><p>(.*?)<\/p>/.exec(body.toString()) ?? [];
  const said = heading
    ? oneLine(`${heading}. ${first}`, 300)
    : `The partner answered ${status}. It is not stood down.`;
  if (status !== 200 || !heading) throw new SetupError(said);
  console.log(`${said}\nYour own tower, and each other partner, has to be stood down as well.`);
}
