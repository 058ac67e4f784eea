import {
  type Actor,
  type FirstWallet,
  holderOf,
  type Plan,
  planOf,
} from "../../core/accounts/index.ts";
import { tipOf } from "../../core/chain/tracker/status.ts";
import type { Role } from "../../core/http/access.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { type Db, type Tx, takeLock } from "../../core/store/store.ts";
import { turnOf } from "../../core/threads/pool.ts";
import { byWeight } from "../../lib/batches.ts";
import { MalformedError } from "../../lib/bitcoin/bytes.ts";
import { FairQueue } from "../../lib/fair-queue.ts";
import { announceListing } from "./announcements.ts";
import { widen } from "./bitcoin/rereading.ts";
import { addressesToWatch, addScripts, firstScripts, type Slot } from "./bitcoin/scripts.ts";
import { changeWallet, checkGap } from "./changes.ts";
import { isForAnotherWallet, saveLabels } from "./labels/store.ts";
import type { WalletParts } from "./parts.ts";
import { type Reading, readWallet } from "./reading.ts";
import { type Settings, USUAL_GAP } from "./settings.ts";
import { isEvm, READER, sealKeys, type Wallet, walletsByHandle, watchedWallets } from "./wallet.ts";

/** Scripts in one transaction, which holds up alerts while it lasts. */
const SCRIPTS_AT_ONCE = 300;

/** What an export's ranges may ask for. A new wallet of Bitcoin Core has 8,000. */
const MOST_ADDRESSES = { metered: 12_000, unmetered: 200_000 };

/** A workspace's wallets are added one request at a time, so that each sees what room is left. */
const additions = new FairQueue();

export interface WatchRequest {
  reading: Reading;
  settings: Settings;
}

/** A request with its first addresses. It has none if the wallet was found to be watched already. */
type Draft = WatchRequest & { slots?: Slot[] };

export type Outcome = { wallet: Wallet; isNew: boolean } | Refusal;

export type Requester = Actor & { workspaceId: number; role?: Role };

export async function countWallets(db: Db, workspaceId: number): Promise<number> {
  const { count } = await watchedWallets(db)
    .select((eb) => eb.fn.countAll<number>().as("count"))
    .where("workspace_id", "=", workspaceId)
    .executeTakeFirstOrThrow();
  return count;
}

/** A workspace's plan, how many more wallets that allows, and which of these it has. */
async function survey(
  db: Db,
  { clock }: WalletParts,
  workspaceId: number,
  watchRequests: WatchRequest[],
) {
  const plan = planOf(await holderOf(db, workspaceId), clock.now());
  const room =
    plan.wallets === null
      ? watchRequests.length
      : plan.wallets - (await countWallets(db, workspaceId));
  const handles = watchRequests.map(({ reading }) => reading.handle);
  return { plan, room, watched: await walletsByHandle(db, workspaceId, handles) };
}

export function checkReach({ metered }: Pick<Plan, "metered">, { keys }: Reading): void {
  const most = MOST_ADDRESSES[metered ? "metered" : "unmetered"];
  const count = keys?.reach ? addressesToWatch(keys, USUAL_GAP) : 0;
  if (count <= most) return;
  throw new Refusal(
    400,
    `address: its wallet may use ${count} addresses, and at most ${most} can be watched for one${metered ? " on your plan" : ""}. Give its descriptors alone, with a gap limit`,
  );
}

function full({ tier, wallets }: Plan): Refusal {
  const message = `Wallet limit reached for ${tier} tier: it allows ${wallets}. Remove one, or upgrade.`;
  return new Refusal(402, message, {
    code: "WALLET_LIMIT",
    fields: { tier, walletLimit: wallets },
  });
}

/** Returns a refusal as this one wallet's outcome. Any other error fails the whole request. */
export async function orRefusal<T>(work: () => Promise<T>): Promise<T | Refusal> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof MalformedError) return new Refusal(400, `address: ${error.message}`);
    if (error instanceof Refusal) return error;
    throw error;
  }
}

async function draftOf({ reading, settings }: WatchRequest, owner: string): Promise<Draft> {
  const slots = await firstScripts(reading, settings.gapLimit ?? USUAL_GAP, owner);
  return { reading, settings, slots };
}

/** Watches different wallets. One that is watched already takes the settings. */
export function watchWallets(
  parts: WalletParts,
  requester: Requester,
  watchRequests: WatchRequest[],
): Promise<Outcome[]> {
  const owner = turnOf(requester);
  return additions.run(owner, () => watchInTurn(parts, requester, watchRequests, owner));
}

async function watchInTurn(
  parts: WalletParts,
  requester: Requester,
  watchRequests: WatchRequest[],
  owner: string,
): Promise<Outcome[]> {
  // Deriving is slow, so it comes before the transaction, and is not done for what would be refused.
  let { plan, room, watched } = await survey(
    parts.store.db,
    parts,
    requester.workspaceId,
    watchRequests,
  );
  const drafts: (Draft | Refusal)[] = [];
  for (const watchRequest of watchRequests) {
    const draft = await orRefusal(async () => {
      checkGap(plan, watchRequest.settings);
      checkReach(plan, watchRequest.reading);
      if (watched.has(watchRequest.reading.handle)) return watchRequest;
      if (room <= 0) throw full(plan);
      const fresh = await draftOf(watchRequest, owner);
      room--;
      return fresh;
    });
    drafts.push(draft);
  }
  const sound = drafts.filter((draft): draft is Draft => !(draft instanceof Refusal));
  const outcomes = new Map<string, Outcome>();
  for (const some of byWeight(sound, ({ slots }) => slots?.length ?? 0, SCRIPTS_AT_ONCE)) {
    const stored = await parts.store.write((tx) => storeDrafts(tx, parts, requester, some));
    for (const [handle, outcome] of stored) outcomes.set(handle, outcome);
  }
  for (const { reading } of sound) {
    const outcome = outcomes.get(reading.handle) as Outcome;
    const { labels = [] } = reading.file ?? {};
    const own = labels.filter((one) => !isForAnotherWallet(one, reading.keys?.descriptors ?? []));
    if (!(outcome instanceof Refusal)) await saveLabels(parts.store, outcome.wallet, own);
  }
  return drafts.map((draft) =>
    draft instanceof Refusal ? draft : (outcomes.get(draft.reading.handle) as Outcome),
  );
}

async function storeDrafts(tx: Tx, parts: WalletParts, requester: Requester, drafts: Draft[]) {
  await takeLock(tx, "events");
  const { plan, room, watched } = await survey(tx.db, parts, requester.workspaceId, drafts);
  const outcomes = new Map<string, Outcome>();
  const fresh: Draft[] = [];
  for (const draft of drafts) {
    const { handle, network, keys } = draft.reading;
    const known = watched.get(handle);
    const outcome = await orRefusal(async (): Promise<Outcome | undefined> => {
      if (known && known.network !== network) {
        throw new Refusal(409, `address: it is watched on ${known.network} already`);
      }
      if (known) {
        const wallet = await changeWallet(tx, parts, requester, known, draft.settings);
        if (keys) await widen(tx, parts.secret, wallet, keys);
        return { wallet, isNew: false };
      }
      if (!draft.slots) throw new Refusal(409, "address: it has just been deleted. Try again");
      if (fresh.length >= room) throw full(plan);
      return void fresh.push(draft);
    });
    if (outcome) outcomes.set(handle, outcome);
  }
  for (const wallet of await insert(tx, parts, requester, fresh)) {
    outcomes.set(wallet.handle, { wallet, isNew: true });
  }
  return outcomes;
}

async function insert(tx: Tx, parts: WalletParts, requester: Requester, drafts: Draft[]) {
  if (drafts.length === 0) return [];
  const { secret, clock, audit } = parts;
  const now = clock.now();
  const tips = new Map<string, number | undefined>();
  for (const network of new Set(drafts.map(({ reading }) => reading.network))) {
    tips.set(network, (await tipOf(tx.db, network))?.height);
  }
  const sealedKeys = ({ handle, keys }: Reading): Buffer | null =>
    keys ? sealKeys(secret, { handle, workspace_id: requester.workspaceId }, keys) : null;
  const rows = drafts.map(
    ({ reading, settings }): Omit<Wallet, "id"> => ({
      workspace_id: requester.workspaceId,
      handle: reading.handle,
      network: reading.network,
      label: settings.label ?? reading.file?.name ?? null,
      cold: settings.cold ? 1 : 0,
      guarded: 0,
      thresholds: JSON.stringify(settings.thresholds ?? {}),
      keys_sealed: sealedKeys(reading),
      gap_limit: reading.keys ? (settings.gapLimit ?? USUAL_GAP) : null,
      reader: READER,
      alias: null,
      misread: null,
      outgrown: reading.keys?.reach ? 1 : 0,
      from_height: tips.get(reading.network) ?? null,
      history: isEvm(reading) ? "none" : "full",
      created_at: now,
      deleted_at: null,
    }),
  );
  const wallets = await tx.db.insertInto("wallets").values(rows).returningAll().execute();
  const slots = new Map(drafts.map(({ reading, slots = [] }) => [reading.handle, slots]));
  await addScripts(
    tx,
    wallets.map((wallet) => [wallet, slots.get(wallet.handle) ?? []]),
  );
  await announceListing(tx, "wallet.created", wallets, requester.actor, now);
  const details =
    wallets.length === 1 ? { walletId: wallets[0]?.handle } : { count: wallets.length };
  await audit.record(tx, requester, "wallet.created", details);
  return wallets;
}

/** Derives a guarded wallet's addresses. What it returns starts the watch, in its caller's transaction. */
export async function prepareGuard(
  parts: WalletParts,
  reading: Reading,
  label: string,
): Promise<(tx: Tx, requester: Requester) => Promise<Wallet>> {
  const draft = await draftOf({ reading, settings: { label, cold: true } }, "the co-signer");
  return async (tx, requester) => {
    const outcome = (await storeDrafts(tx, parts, requester, [draft])).get(
      reading.handle,
    ) as Outcome;
    if (outcome instanceof Refusal) throw outcome;
    const { wallet } = outcome;
    await tx.db.updateTable("wallets").set({ guarded: 1 }).where("id", "=", wallet.id).execute();
    return wallet;
  };
}

export function firstWalletOn(parts: WalletParts): FirstWallet {
  return async (address, label) => {
    const draft = await orRefusal(async () => {
      const owner = "those who sign up";
      const reading = await readWallet(parts, address, undefined, { field: "first_wallet", owner });
      checkReach({ metered: true }, reading);
      return draftOf({ reading, settings: { label } }, owner);
    });
    if (!(draft instanceof Refusal)) return (tx, who) => storeDrafts(tx, parts, who, [draft]);
    if (draft.code === "NETWORK_OFF") return undefined;
    throw draft;
  };
}
