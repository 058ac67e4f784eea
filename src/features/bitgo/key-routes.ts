import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { callerOf } from "../../core/accounts/index.ts";
import { allow } from "../../core/http/access.ts";
import { oneOf, text } from "../../core/http/fields.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import type { Server } from "../../core/http/server.ts";
import { sealInto } from "../../core/store/sealed.ts";
import { jsonHoldsPrivateKey } from "../../lib/bitcoin/keys-in-json.ts";
import { holdsPrivateKey } from "../../lib/bitcoin/private-keys.ts";
import { HOLDERS } from "../../lib/bitcoin/two-of-three.ts";
import { isSameXpub, nodeOf } from "../../lib/bitcoin/xpubs.ts";
import type { Coin } from "./coins.ts";
import { enterpriseApi } from "./enterprise-lookup.ts";
import { invalid, notFound, notServed } from "./errors.ts";
import { batchOf, batchQuery, coinParams } from "./fields.ts";
import { findNumber, idOf } from "./ids.ts";
import {
  asBitgoXpub,
  type KeyView,
  ownKeyKind,
  ownKeysOf,
  storedKey,
  storedKeysOf,
  viewStoredKey,
  walletRecordOf,
} from "./keys.ts";
import { ADMIN, type BitgoParts, READ } from "./parts.ts";
import { walletNamed, walletsOf } from "./wallet-lookup.ts";

const tags = ["BitGo: keys"];
const keyParams = coinParams.extend({ keyId: z.string() });
const MOST_KEYS = 5000;

// The SDK sends more, such as the code that resets a passphrase. None of that is stored.
const newKeyBody = z.object({
  pub: text(200).optional(),
  encryptedPrv: text(5000).optional(),
  source: oneOf(["user", "backup", "bitgo", "cold"]).default("user"),
  enterprise: z.string().optional(),
  derivedFromParentWithSeed: z.string().max(250).optional(),
  keyType: z.string().optional(),
  commonKeychain: z.unknown().optional(),
  provider: z.unknown().optional(),
});

/** The SDK's ciphertext is JSON. */
const isInTheClear = (key: string): boolean =>
  key.startsWith("{") ? jsonHoldsPrivateKey(key) : holdsPrivateKey(key);

function readPub(pub: string | undefined): string {
  if (pub === undefined) throw invalid("pub: is missing");
  if (holdsPrivateKey(pub)) throw invalid("pub: it is a private key. Give the public one");
  try {
    if (/^[xt]pub/.test(pub) && !nodeOf(pub).privateKey) return asBitgoXpub(pub);
  } catch {
    // The library's words could quote the key.
  }
  throw invalid("pub: must be an xpub");
}

export function addKeyRoutes(api: Server, parts: BitgoParts): void {
  const { store, secret, clock, audit, coins } = parts;

  async function newBelfryKey(request: FastifyRequest, { network }: Coin): Promise<string> {
    const made = await new OwnApi(request).post<{ xpub: string }>("cosigner/xpubs", { network });
    return asBitgoXpub(made.xpub);
  }

  /** Whatever the upload calls it, a key that is some wallet's backup is never stored. */
  async function mayKeep(request: FastifyRequest, xpub: string, source: string): Promise<boolean> {
    if (!parts.bitgo.keepUserKeys || source !== "user") return false;
    const wallets = await walletsOf(parts, request, { balances: false });
    return !wallets.some(({ guarded }) => isSameXpub(guarded.keys.backup, xpub));
  }

  api.post(
    "/api/v2/:coin/key",
    allow(ADMIN, {
      tags,
      summary: "Add a user's or a backup key, or have Belfry make its own",
      params: coinParams,
      body: newKeyBody,
    }),
    async (request): Promise<KeyView> => {
      const [caller, coin, { body }] = [
        callerOf(request),
        coins.named(request.params.coin),
        request,
      ];
      const { source, encryptedPrv, keyType = "independent" } = body;
      if (keyType !== "independent" || body.commonKeychain)
        throw notServed("Belfry has no MPC. Its wallets are 2-of-3 multisigs on the chain.");
      if (body.provider)
        throw notServed("Belfry has no key recovery service. Give a backup key of your own.");
      if (encryptedPrv && isInTheClear(encryptedPrv))
        throw invalid("encryptedPrv: it is not encrypted");
      await enterpriseApi(request, body.enterprise);
      const xpub = source === "bitgo" ? await newBelfryKey(request, coin) : readPub(body.pub);
      const kept =
        encryptedPrv && (await mayKeep(request, xpub, source)) ? encryptedPrv : undefined;
      const id = await store.write(async (tx) => {
        const others = await storedKeysOf(tx.db, caller, coin).clearSelect().select("id").execute();
        if (others.length >= MOST_KEYS) throw invalid(`A workspace may add ${MOST_KEYS} keys.`);
        const row = await tx.db
          .insertInto("bitgo_keys")
          .values({
            ...{ workspace_id: caller.workspaceId, network: coin.network, source, xpub },
            derivation_seed: body.derivedFromParentWithSeed ?? null,
            created_at: clock.now(),
          })
          .returning("id")
          .executeTakeFirstOrThrow();
        if (kept) await sealInto(tx, secret, "bitgo_keys.private_sealed", row, kept);
        const details = { keyId: idOf("key", row.id), source, privateKeyStored: Boolean(kept) };
        await audit.record(tx, caller, "bitgo.key_added", details);
        return details.keyId;
      });
      return viewStoredKey(parts, caller, await storedKey(store.db, caller, coin, id));
    },
  );

  api.get(
    "/api/v2/:coin/key",
    allow(READ, { tags, summary: "List keys", params: coinParams, querystring: batchQuery }),
    async (request) => {
      const [caller, coin] = [callerOf(request), coins.named(request.params.coin)];
      const stored = await storedKeysOf(store.db, caller, coin).orderBy("id").execute();
      const all = stored.map((key) => viewStoredKey(parts, caller, key));
      for (const wallet of await walletsOf(parts, request, { balances: false })) {
        if (wallet.coin === coin && !(await walletRecordOf(store.db, wallet.guarded)))
          all.push(...ownKeysOf(wallet.guarded));
      }
      const [keys, next] = batchOf(all, request.query, ({ id }) => id);
      return { keys, ...next };
    },
  );

  api.get(
    "/api/v2/:coin/key/:keyId",
    allow(READ, { tags, summary: "Get a key", params: keyParams }),
    async (request): Promise<KeyView> => {
      const [caller, { coin, keyId }] = [callerOf(request), request.params];
      const [guardedId] = HOLDERS.flatMap((holder) => findNumber(ownKeyKind(holder), keyId) ?? []);
      if (guardedId === undefined) {
        const key = await storedKey(store.db, caller, coins.named(coin), keyId);
        return viewStoredKey(parts, caller, key);
      }
      const { guarded } = await walletNamed(parts, request, {
        coin,
        walletId: idOf("wallet", guardedId),
      });
      const key = ownKeysOf(guarded).find(({ id }) => id === keyId);
      if (key) return key;
      throw notFound("key");
    },
  );

  api.delete(
    "/api/v2/:coin/key/:keyId/encryptedPrv",
    allow(ADMIN, {
      tags,
      summary: "Belfry's own: erase a stored private key. The reply has it for the last time",
      params: keyParams,
    }),
    async (request): Promise<KeyView> => {
      const [caller, { coin, keyId }] = [callerOf(request), request.params];
      const key = await storedKey(store.db, caller, coins.named(coin), keyId);
      const view = viewStoredKey(parts, caller, key);
      if (!view.encryptedPrv) throw invalid(view.warning ?? "Belfry stores no private key for it.");
      await store.write(async (tx) => {
        const erased = tx.db.updateTable("bitgo_keys").set({ private_sealed: null });
        await erased.where("id", "=", key.id).execute();
        await audit.record(tx, caller, "bitgo.key_erased", { keyId });
      });
      return view;
    },
  );
}
