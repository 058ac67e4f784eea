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
import { handleOf, LARGEST_EXPORT } from "../reading.ts";
import { addressParams, findWallet, walletOf, workspaceField } from "../scope.ts";
import { isEvm, keysOf } from "../wallet.ts";
import { READ_LABEL_FILE } from "./file.ts";
import { isForAnotherWallet, labelLines, saveLabels } from "./store.ts";

const reportView = z.object({
  stored: z.int(),
  shortened: z.int().describe("To 255 characters"),
  forOtherWallets: z.int().describe("Left out, because their `origin` names other keys"),
  skipped: z.int().describe("Left out: those of an xpub, of an unknown type, or with a bad `ref`"),
});

export type LabelReport = z.infer<typeof reportView>;

export function addLabelRoutes(api: Server, parts: WalletParts): void {
  const { store, secret, audit } = parts;

  addFileRoutes(api, (uploads) =>
    uploads.post(
      "/api/wallets/:address/labels",
      {
        ...allow(ACT, {
          tags,
          summary:
            "Put the labels of a BIP 329 file on a Bitcoin wallet's addresses and transactions",
          consumes: ["application/jsonl"],
          params: addressParams,
          body: fileBody,
          response: { 200: reportView },
        }),
        bodyLimit: LARGEST_EXPORT,
      },
      async (request) => {
        const caller = callerOf(request);
        const handle = await handleOf(secret, caller, request.params.address);
        const wallet = await findWallet(store.db, caller, handle);
        if (isEvm(wallet)) throw new Refusal(409, "BIP 329 labels are for Bitcoin wallets.");
        const { labels, ...counts } = await receiveFile(request, turnOf(caller), async (file) =>
          offload(READ_LABEL_FILE, await buffer(file), turnOf(caller)),
        );
        const descriptors = keysOf(wallet, secret)?.descriptors ?? [];
        const own = labels.filter((label) => !isForAnotherWallet(label, descriptors));
        await saveLabels(store, wallet, own);
        const details = { walletId: wallet.handle, labels: own.length };
        await store.write((tx) => audit.record(tx, caller, "wallet.changed", details));
        return { ...counts, stored: own.length, forOtherWallets: labels.length - own.length };
      },
    ),
  );

  api.get(
    "/api/wallets/:address/labels",
    allow(READ, {
      tags,
      summary: "A wallet's labels as a BIP 329 file",
      params: addressParams,
      querystring: z.object(workspaceField),
    }),
    async (request, reply) => {
      const { wallet } = await walletOf(parts, request);
      return reply
        .type("application/jsonl; charset=utf-8")
        .header("content-disposition", `attachment; filename="${wallet.handle}.jsonl"`)
        .send(Readable.from(labelLines(store.db, wallet)));
    },
  );
}
