import { z } from "zod";
import { callerOf } from "../../../core/accounts/index.ts";
import { allow } from "../../../core/http/access.ts";
import { bodyOf, text } from "../../../core/http/fields.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Server } from "../../../core/http/server.ts";
import { writeUnderLock } from "../../../core/store/store.ts";
import { addressProblem } from "../../../lib/evm/addresses.ts";
import { ACT, ADMIN, tags, type WalletParts } from "../parts.ts";
import { handleOf } from "../reading.ts";
import { addressParams, findWallet } from "../scope.ts";
import { isEvm, type Wallet } from "../wallet.ts";
import { read } from "./readings.ts";
import { rememberTokens } from "./token-list.ts";

const MOST_ADDED = 100;

function tokenNamed(given: string): string {
  const fault = addressProblem(given);
  if (fault) throw new Refusal(400, `tokenAddress: ${fault}`);
  return given.toLowerCase();
}

/** The chains on which a contract at that address gives the wallet a balance. */
async function chainsWith(
  { evmClients }: WalletParts,
  wallet: Wallet,
  token: string,
): Promise<string[]> {
  if (!isEvm(wallet)) throw new Refusal(409, "Only an EVM wallet holds tokens.");
  const networks: string[] = [];
  for (const client of evmClients) {
    const { hash } = await client.ask((source) => source.tip());
    const [held] = await read(
      client,
      [{ account: wallet.handle, gauge: token, block: hash }],
      "spare",
    );
    if (held instanceof Error)
      throw new Refusal(503, `The ${client.name} chain cannot be asked (${held.message}).`);
    if (held !== null) networks.push(client.name);
  }
  if (networks.length > 0) return networks;
  throw new Refusal(400, "tokenAddress: no ERC-20 token is at that address on this tower's chains");
}

export function addTokenRoutes(api: Server, parts: WalletParts): void {
  const { store, secret, audit } = parts;

  api.post(
    "/api/wallets/:address/tokens",
    allow(ACT, {
      tags,
      summary: "List a token among an EVM wallet's balances for good, and believe its logs",
      params: addressParams,
      body: bodyOf({ tokenAddress: text(100) }),
      response: { 201: z.object({ tokenAddress: z.string(), networks: z.array(z.string()) }) },
    }),
    async (request, reply) => {
      const [caller, token] = [callerOf(request), tokenNamed(request.body.tokenAddress)];
      const handle = await handleOf(secret, caller, request.params.address);
      const networks = await chainsWith(parts, await findWallet(store.db, caller, handle), token);
      await writeUnderLock(store, async (tx) => {
        const own = {
          wallet_id: (await findWallet(tx.db, caller, handle)).id,
          origin: "added",
        } as const;
        const query = tx.db.selectFrom("wallet_tokens").select("token").distinct();
        const others = await query
          .where((eb) => eb.and(own))
          .where("token", "!=", token)
          .execute();
        if (others.length >= MOST_ADDED)
          throw new Refusal(
            409,
            `A wallet takes at most ${MOST_ADDED} added tokens. Remove one first.`,
          );
        await rememberTokens(
          tx,
          networks.map((network) => ({ ...own, network, token, height: 0 })),
        );
        await audit.record(tx, caller, "wallet.changed", { walletId: handle, addedToken: token });
      });
      return reply.code(201).send({ tokenAddress: token, networks });
    },
  );

  api.delete(
    "/api/wallets/:address/tokens/:tokenAddress",
    allow(ADMIN, {
      tags,
      summary: "Remove a token that was added to an EVM wallet",
      params: addressParams.extend({ tokenAddress: z.string() }),
      response: { 200: z.object({ deleted: z.string() }) },
    }),
    async (request) => {
      const [caller, token] = [callerOf(request), request.params.tokenAddress.toLowerCase()];
      const handle = await handleOf(secret, caller, request.params.address);
      await writeUnderLock(store, async (tx) => {
        const { id } = await findWallet(tx.db, caller, handle);
        const { numDeletedRows } = await tx.db
          .deleteFrom("wallet_tokens")
          .where((eb) => eb.and({ wallet_id: id, token, origin: "added" }))
          .executeTakeFirstOrThrow();
        if (numDeletedRows === 0n)
          throw new Refusal(404, "That token was not added to this wallet.");
        await audit.record(tx, caller, "wallet.changed", { walletId: handle, removedToken: token });
      });
      return { deleted: token };
    },
  );
}
