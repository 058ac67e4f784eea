import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { type Caller, callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { addFileRoutes, fileBody, receiveFile } from "../../../core/http/files.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { offload, turnOf } from "../../../core/threads/pool.ts";
import { batches, yieldIfBusy } from "../../../lib/batches.ts";
import { ACT, READ, tags, type WalletParts } from "../parts.ts";
import { readWallet } from "../reading.ts";
import { orRefusal, type WatchRequest, watchWallets } from "../registry.ts";
import { addressParams, walletOf, workspaceField } from "../scope.ts";
import { settingsBody } from "../settings.ts";
import { historyCsv } from "./export.ts";
import type { Row } from "./watch-list.ts";

/** Rows in one transaction, which holds up alerts while it lasts. */
const BATCH = 200;

// What a spreadsheet writes for a tick box depends on its language.
const YES = /^(true|yes|y|1|x|cold|wahr|vrai|verdadero|vero|ja|oui|s[ií])$/i;
const NO = /^(false|no|n|0|hot|falsch|faux|falso|nein|non)$/i;

const reportView = z.object({
  added: z.int(),
  existing: z.int().describe("Watched already. They took the row's settings"),
  errors: z.array(z.object({ row: z.int(), error: z.string() })),
});

export type ImportReport = z.infer<typeof reportView>;

/** As a cell may show it: 20, 20,00 or 2.00E+01. But 1,000 could be either of two numbers. */
function numberIn(cell: string): number {
  return /^\d+([.,]\d{1,2})?(e\+?\d+)?$/i.test(cell) ? Number(cell.replace(",", ".")) : Number.NaN;
}

async function watchRequestOf(
  parts: WalletParts,
  { address, network, label, cold, gapLimit, fault }: Row,
  owner: string,
): Promise<WatchRequest> {
  if (fault) throw new Refusal(400, fault);
  if (!address) throw new Refusal(400, "address: is missing");
  if (/^\d([.,]\d+)?e\+\d+$/i.test(address)) {
    throw new Refusal(
      400,
      "address: a spreadsheet has turned it into a number. Format its column as text",
    );
  }
  const reading = await readWallet(parts, address.slice(0, 10_000), network?.toLowerCase(), {
    owner,
  });
  const truth = cold && (YES.test(cold) || (NO.test(cold) ? false : cold));
  const { data: settings, error } = settingsBody.safeParse({
    label,
    cold: truth,
    gapLimit: gapLimit && numberIn(gapLimit),
  });
  if (settings) return { reading, settings };
  throw new Refusal(400, `${String(error.issues[0]?.path[0])}: ${error.issues[0]?.message}`);
}

/** A bad row costs only itself. */
async function importRows(parts: WalletParts, caller: Caller, rows: Row[]): Promise<ImportReport> {
  const report: ImportReport = { added: 0, existing: 0, errors: [] };
  const firstSeen = new Map<string, { row: number; settings: WatchRequest["settings"] }>();
  for await (const batch of batches(rows, BATCH)) {
    const watchRequests: (WatchRequest & { row: number })[] = [];
    for (const { row, ...cells } of batch) {
      await yieldIfBusy();
      const watchRequest = await orRefusal(() =>
        watchRequestOf(parts, { row, ...cells }, turnOf(caller)),
      );
      if (watchRequest instanceof Refusal) {
        report.errors.push({ row, error: watchRequest.message });
        continue;
      }
      const twin = firstSeen.get(watchRequest.reading.handle);
      if (!twin) {
        firstSeen.set(watchRequest.reading.handle, { row, settings: watchRequest.settings });
        watchRequests.push({ ...watchRequest, row });
      } else if (isDeepStrictEqual(twin.settings, watchRequest.settings)) report.existing++;
      else
        report.errors.push({
          row,
          error: `address: row ${twin.row} has it too, with other settings`,
        });
    }
    for (const [n, outcome] of (await watchWallets(parts, caller, watchRequests)).entries()) {
      if (outcome instanceof Refusal)
        report.errors.push({ row: watchRequests[n]?.row ?? 0, error: outcome.message });
      else report[outcome.isNew ? "added" : "existing"]++;
    }
  }
  report.errors.sort((a, b) => a.row - b.row);
  return report;
}

export function addCsvRoutes(api: Server, parts: WalletParts): void {
  addFileRoutes(api, (uploads) =>
    uploads.post(
      "/api/wallets/import",
      allow(ACT, {
        tags,
        summary: "Watch the wallets in a CSV file, and tell which rows could not be",
        description:
          "Columns: `address`, and if you like `label`, `network`, `cold` and `gap limit`.",
        consumes: ["text/csv"],
        body: fileBody,
        response: { 200: reportView },
      }),
      async (request) => {
        if (request.headers["content-type"]?.startsWith("multipart/")) {
          throw new Refusal(
            415,
            "body: send the CSV file itself, and not a form. With curl, use --data-binary",
          );
        }
        const caller = callerOf(request);
        const owner = turnOf(caller);
        const { READ_WATCH_LIST } = await import("./watch-list.ts");
        const rows = await receiveFile(request, owner, async (file) => {
          const bytes = await buffer(file);
          if (bytes.length === 0)
            throw new Refusal(400, "body: is empty. Send the CSV file itself");
          return offload(READ_WATCH_LIST, bytes, owner);
        });
        return importRows(parts, caller, rows);
      },
    ),
  );

  api.get(
    "/api/wallets/:address/export",
    allow(READ, {
      tags,
      summary: "A wallet's history as CSV",
      params: addressParams,
      querystring: z.object(workspaceField),
    }),
    async (request, reply) => {
      const { wallet, since } = await walletOf(parts, request);
      return reply
        .type("text/csv; charset=utf-8")
        .header("content-disposition", `attachment; filename="${wallet.handle}.csv"`)
        .send(Readable.from(historyCsv(parts, wallet, since)));
    },
  );
}
