import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { z } from "zod";
import { callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { addFileRoutes, fileBody, receiveFile } from "../../../core/http/files.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { offload, turnOf } from "../../../core/threads/pool.ts";
import { ACT, READ, tags, type WalletParts } from "../parts.ts";
import { LARGEST_EXPORT } from "../reading.ts";
import { addressParams, walletOf, workspaceField } from "../scope.ts";
import { historyCsv } from "./export.ts";
import { importList } from "./import.ts";
import { importQuery, reportView } from "./report.ts";

export function addCsvRoutes(api: Server, parts: WalletParts): void {
  addFileRoutes(api, (uploads) =>
    uploads.post(
      "/api/wallets/import",
      {
        bodyLimit: LARGEST_EXPORT,
        ...allow(ACT, {
          tags,
          summary: "Watch the wallets in a CSV file or an .xlsx workbook, or preview that",
          description:
            "Columns: `address`, and if you like `label`, `network`, `cold` and `gap limit`. The reply names each row that was refused and each column that was ignored.",
          consumes: [
            "text/csv",
            "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
          ],
          querystring: importQuery,
          body: fileBody,
          response: { 200: reportView },
        }),
      },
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
        const list = await receiveFile(request, owner, async (file) => {
          const bytes = await buffer(file);
          if (bytes.length === 0)
            throw new Refusal(400, "body: is empty. Send the CSV file itself");
          return offload(READ_WATCH_LIST, { bytes, columns: request.query.columns }, owner);
        });
        return importList(parts, caller, list, request.query);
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
