// Watches the wallets of a list, or tells what that would do.
import { isDeepStrictEqual } from "node:util";
import { type Caller, holderOf, planOf } from "../../../core/accounts/index.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { turnOf } from "../../../core/threads/pool.ts";
import { batches, yieldIfBusy } from "../../../lib/batches.ts";
import { checkGap } from "../changes.ts";
import type { WalletParts } from "../parts.ts";
import { understand } from "../preview.ts";
import { readWallet } from "../reading.ts";
import {
  checkReach,
  countWallets,
  orRefusal,
  type WatchRequest,
  watchWallets,
} from "../registry.ts";
import { settingsBody, USUAL_GAP } from "../settings.ts";
import { isEvm, type Wallet, walletsByHandle } from "../wallet.ts";
import { bitcoinNetworkOf, EvmChains, isEvmAddress } from "./chains.ts";
import type { ImportOptions, ImportReport, Place, WalletChange } from "./report.ts";
import type { ListedWallet, WatchList } from "./watch-list.ts";
import { HOLDS_A_WALLET, MANGLED } from "./words.ts";

/** Rows in one transaction, which holds up alerts while it lasts. */
const BATCH = 200;

const KEPT_COLD =
  "cold: it stays cold, though its row says that it is not. Turning cold off has to be confirmed";

/** A row that has been understood. */
interface ImportRow extends WatchRequest {
  place: Place;
  mayUnguard: boolean;
  warnings: string[];
}

/** A row beside the wallet that it would change, if that is watched already. */
type PlannedRow = ImportRow & { known: Wallet | undefined; change: WalletChange };

/** As a cell may show it: 20, 20,00 or 2.00E+01. But 1,000 could be either of two numbers. */
function numberIn(cell: string): number {
  return /^\d+([.,]\d{1,2})?(e\+?\d+)?$/i.test(cell) ? Number(cell.replace(",", ".")) : Number.NaN;
}

const placeOf = ({ sheet, row, column }: ListedWallet): Place => ({ sheet, row, column });

async function readRow(
  parts: WalletParts,
  listed: ListedWallet,
  chains: EvmChains,
  owner: string,
): Promise<ImportRow> {
  const { address, network, label, cold, gapLimit, fault } = listed;
  if (fault) throw new Refusal(400, fault);
  if (!address) throw new Refusal(400, "address: is missing");
  if (MANGLED.test(address)) {
    throw new Refusal(
      400,
      "address: a spreadsheet has turned it into a number. Format its column as text",
    );
  }
  const asked = network && !isEvmAddress(address) ? bitcoinNetworkOf(address, network) : undefined;
  const reading = await readWallet(parts, address, asked, { owner });
  const lacking = network && isEvm(reading) ? await chains.check(network) : undefined;
  const { data: settings, error } = settingsBody.safeParse({
    label,
    cold,
    gapLimit: gapLimit && numberIn(gapLimit),
  });
  if (!settings) {
    throw new Refusal(400, `${String(error.issues[0]?.path[0])}: ${error.issues[0]?.message}`);
  }
  const warnings = [listed.warning ?? [], lacking ?? [], reading.file?.notes ?? []].flat();
  if (label && HOLDS_A_WALLET.test(label) && !label.toLowerCase().includes(address.toLowerCase())) {
    warnings.push("label: it has another address in it, which this row does not watch");
  }
  return { reading, settings, place: placeOf(listed), mayUnguard: !!listed.mayUnguard, warnings };
}

function changeOf({ reading, settings, place }: ImportRow, known?: Wallet): WalletChange {
  const before = known && { label: known.label, cold: known.cold === 1, gapLimit: known.gap_limit };
  const after = {
    label: settings.label ?? (before ? before.label : reading.file?.name) ?? null,
    cold: settings.cold ?? before?.cold ?? false,
    gapLimit: reading.keys ? (settings.gapLimit ?? before?.gapLimit ?? USUAL_GAP) : null,
  };
  const ifKnown = isDeepStrictEqual(before, after) ? "keep" : "change";
  return {
    ...place,
    id: known?.handle ?? reading.handle,
    network: isEvm(reading) ? null : reading.network,
    action: before ? ifKnown : "add",
    before: before ?? null,
    after,
  };
}

const unguards = ({ before, after }: WalletChange): boolean => !!before?.cold && !after.cold;

async function plan(
  { store }: WalletParts,
  { workspaceId }: Caller,
  rows: ImportRow[],
  unguard: boolean | undefined,
): Promise<PlannedRow[]> {
  const handles = rows.map(({ reading }) => reading.handle);
  const watched = await walletsByHandle(store.db, workspaceId, handles);
  return rows.map((given) => {
    const known = watched.get(given.reading.handle);
    const row = { ...given };
    // A no goes on only to a wallet that is seen to be cold, so that it cannot un-guard one unsaid
    // that somebody makes cold in the meantime.
    if (row.settings.cold === false && !(known?.cold && (unguard ?? row.mayUnguard))) {
      row.settings = { ...row.settings, cold: undefined };
      if (known?.cold) row.warnings = [...row.warnings, KEPT_COLD];
    }
    return { ...row, known, change: changeOf(row, known) };
  });
}

/** Does one batch, and returns each row's refusal or whether its wallet is new. */
type Applier = (rows: PlannedRow[]) => Promise<(Refusal | { isNew: boolean })[]>;

/** Stands in for `watchWallets`: it writes nothing, and foresees what that would refuse. */
async function dryRun({ store, clock }: WalletParts, caller: Caller): Promise<Applier> {
  const limits = planOf(await holderOf(store.db, caller.workspaceId), clock.now());
  let room = (limits.wallets ?? Infinity) - (await countWallets(store.db, caller.workspaceId));
  function foresee({ reading, settings, known, change }: PlannedRow): { isNew: boolean } {
    checkGap(limits, settings);
    checkReach(limits, reading);
    if (!known) {
      if (room-- > 0) return { isNew: true };
      throw new Refusal(402, `Wallet limit reached: your plan allows ${limits.wallets}`);
    }
    if (known.network !== reading.network) {
      throw new Refusal(409, `address: it is watched on ${known.network} already`);
    }
    const widening = (change.after.gapLimit ?? 0) - (known.gap_limit ?? 0);
    if (known.guarded && (unguards(change) || widening !== 0)) {
      throw new Refusal(409, "The co-signer guards this wallet, so it stays cold, with its gap.");
    }
    if (caller.role !== "admin" && (unguards(change) || widening < 0)) {
      throw new Refusal(403, "Only an admin may narrow the gap, or end cold.");
    }
    return { isNew: false };
  }
  return (rows) => Promise.all(rows.map((row) => orRefusal(async () => foresee(row))));
}

/** A bad row costs only itself. A report has only those of the optional lists that are not empty. */
export async function importList(
  parts: WalletParts,
  caller: Caller,
  list: WatchList,
  { preview, unguard }: ImportOptions,
): Promise<ImportReport> {
  const apply: Applier = preview
    ? await dryRun(parts, caller)
    : (rows) => watchWallets(parts, caller, rows);
  const chains = new EvmChains(parts.evmClients);
  const report: ImportReport = { added: 0, existing: 0, errors: [] };
  const [wallets, warnings] = [[] as WalletChange[], [...list.warnings]];
  const firstSeen = new Map<string, ImportRow>();
  const warnOf = ({ place, warnings: own }: ImportRow): unknown =>
    warnings.push(...own.map((warning) => ({ ...place, warning })));

  for await (const batch of batches(list.wallets, BATCH)) {
    const rows: ImportRow[] = [];
    for (const listed of batch) {
      await yieldIfBusy();
      const row = await orRefusal(() => readRow(parts, listed, chains, turnOf(caller)));
      if (row instanceof Refusal) {
        report.errors.push({ ...placeOf(listed), error: row.message });
        continue;
      }
      const twin = firstSeen.get(row.reading.handle);
      if (!twin) {
        firstSeen.set(row.reading.handle, row);
        rows.push(row);
      } else if (isDeepStrictEqual(twin.settings, row.settings)) {
        report.existing++;
        warnOf(row);
      } else {
        const of = twin.place.sheet === listed.sheet ? "" : ` of the sheet "${twin.place.sheet}"`;
        const error = `address: row ${twin.place.row}${of} has it too, with other settings`;
        report.errors.push({ ...row.place, error });
      }
    }
    const planned = await plan(parts, caller, rows, unguard);
    for (const [n, outcome] of (await apply(planned)).entries()) {
      const row = planned[n] as PlannedRow;
      if (outcome instanceof Refusal) {
        report.errors.push({ ...row.place, error: outcome.message });
        continue;
      }
      report[outcome.isNew ? "added" : "existing"]++;
      wallets.push(row.change);
      warnOf(row);
    }
  }
  report.errors.sort((a, b) => (a.sheet ?? "").localeCompare(b.sheet ?? "") || a.row - b.row);
  const unguarded = wallets.filter(unguards);
  const [only] = list.isExport && wallets.length > 0 ? firstSeen.values() : [];
  return {
    ...report,
    ...(only && { understood: await understand(only.reading, turnOf(caller)) }),
    ...(list.ignored.length > 0 && { ignored: list.ignored }),
    ...(warnings.length > 0 && { warnings }),
    ...(unguarded.length > 0 && { unguarded }),
    ...(preview && { preview, columns: list.columns, wallets }),
  };
}
