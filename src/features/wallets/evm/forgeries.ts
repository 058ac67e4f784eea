// Any contract can log a transfer from any address. A cold wallet's balance shows whether it happened.
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import type { BlockId } from "../../../core/chain/sources/source.ts";
import type { Context } from "../../../core/store/store.ts";
import { sum } from "../../../lib/amounts.ts";
import { groupBy } from "../../../lib/batches.ts";
import { type Millis, SECOND, waitAtMost } from "../../../lib/clock.ts";
import { tokenFlow } from "../facts.ts";
import { walletsById } from "../wallet.ts";
import type { Touch } from "./peers.ts";
import { read } from "./readings.ts";
import { trustedTokens } from "./token-list.ts";

/** A real theft waits for this check, so it is bounded. What is left unchecked is believed. */
const PATIENCE: Millis = 15 * SECOND;
const MOST_CHECKED = 200;

/** What one block's logs say was taken of one token from one wallet. */
interface Claim {
  token: string;
  account: string;
  /** All of the wallet's transactions in the block. */
  touches: Touch[];
}

function tokensTaken({ address, facts }: Touch): string[] {
  if (facts.from === address) return [];
  return facts.transfers
    .filter(({ from, value }) => from === address && value !== "0")
    .map(({ token }) => token);
}

async function forgedAmong(
  { store: { db } }: Context,
  client: EvmClient,
  all: Touch[],
  { hash }: BlockId,
): Promise<Claim[]> {
  const byWallet = groupBy(all, ({ wallet_id }) => wallet_id);
  const claims: Claim[] = [];
  for (const wallet of (await walletsById(db, [...byWallet.keys()])).values()) {
    const touches = byWallet.get(wallet.id) ?? [];
    const taken = new Set(touches.flatMap(tokensTaken));
    if (taken.size === 0) continue;
    const { chosen, wellKnown } = await trustedTokens(db, client, [wallet]);
    for (const token of [...chosen, ...wellKnown]) taken.delete(token);
    for (const token of taken) claims.push({ token, account: wallet.handle, touches });
  }
  claims.splice(MOST_CHECKED);
  const head = claims.length > 0 && (await client.ask((source) => source.head(hash)));
  if (!head) return [];
  const questions = claims.flatMap(({ account, token }) =>
    [head.parentHash, hash].map((block) => ({ account, gauge: token, block })),
  );
  const readings = await read(client, questions, "block");
  return claims.filter(({ token, account, touches }, n) => {
    const [before, after] = [readings[2 * n], readings[2 * n + 1]];
    if (before instanceof Error || after instanceof Error) return false;
    if (before === null && after === null) return true;
    // What came in during the block must not hide what went out.
    const received = sum(touches.map(({ facts }) => tokenFlow(facts, "to", account, token)));
    return (after ?? 0n) >= (before ?? 0n) + received;
  });
}

/** Notes in their facts the transfers out of cold wallets that their balances disprove. */
export async function markForgeries(
  context: Context,
  client: EvmClient,
  cold: Touch[],
  block: BlockId,
): Promise<void> {
  if (!cold.some((touch) => tokensTaken(touch).length > 0)) return;
  let forged: Claim[] = [];
  const checking = forgedAmong(context, client, cold, block).then((claims) => {
    forged = claims;
  });
  await waitAtMost(context.clock, PATIENCE, checking);
  for (const { token, account, touches } of forged) {
    for (const transfer of touches.flatMap(({ facts }) => facts.transfers))
      if (transfer.token === token && transfer.from === account) transfer.forged = true;
  }
}
