import type { Selectable } from "kysely";
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import type { Schema } from "../../../core/store/schema.ts";
import type { Context, Tx } from "../../../core/store/store.ts";
import { batches, groupBy } from "../../../lib/batches.ts";
import { SECOND, waitAtMost } from "../../../lib/clock.ts";
import { type Hex, looksLike, TAIL } from "../../../lib/evm/addresses.ts";
import type { EvmFacts } from "../facts.ts";
import { lookUp } from "../fingerprints.ts";
import { knownToken, learnTokens } from "./tokens.ts";

/** Below a thousandth of an ETH, or one whole token. */
const DUST_WEI = 10n ** 15n;

/**
 * A token can log thousands of senders, so addresses that the wallet paid have a limit of their
 * own.
 */
const MOST_ALIKE = { received: 16, paid: 64 };
const MOST_NEW_AT_ONCE = 100;

const TAILS = 16 ** TAIL;

type Peer = Selectable<Schema["wallet_peers"]>;

/** One transaction of one wallet. */
export interface Touch {
  wallet_id: number;
  isCold: boolean;
  address: Hex;
  hash: Hex;
  facts: EvmFacts;
}

/** Something that passed between a wallet and another address. */
interface Interaction {
  touch: Touch;
  fingerprint: number;
  peer: Hex;
  token: Hex | null;
  value: bigint;
  /** `taken` is an outflow in someone else's transaction. */
  way: "paid" | "received" | "taken";
}

function interactionsOf(touch: Touch): Interaction[] {
  const { wallet_id, address, facts } = touch;
  const native = facts.txType === "eth_transfer" || facts.value !== "0";
  const moves = [
    ...(native && facts.succeeded ? [{ ...facts, token: null }] : []),
    ...(facts.internal ?? []).map((one) => ({ ...one, token: null })),
    ...facts.transfers,
  ];
  return moves.flatMap(({ from, to, token, value }) => {
    if ((from === address) === (to === address)) return [];
    const peer = from === address ? to : from;
    const way = to === address ? "received" : facts.from === address ? "paid" : "taken";
    const fingerprint = wallet_id * TAILS + Number.parseInt(peer.slice(-TAIL), 16);
    return { touch, fingerprint, peer, token, value: BigInt(value), way } as const;
  });
}

/** A forged token can log any amount as taken. One that hides its decimals is treated as suspect. */
function isBait({ token, value, way }: Interaction, evmClient: EvmClient): boolean {
  if (way !== "received") return way === "taken";
  if (token === null) return value < DUST_WEI;
  const decimals = knownToken(evmClient, token)?.decimals;
  return decimals === undefined || value < 10n ** BigInt(decimals);
}

/**
 * Notes in their facts the touches that plant a look-alike of a counterparty, or of the wallet
 * itself. Returns the new counterparties. A look-alike becomes one only when the wallet pays it.
 */
export async function markPoisonings(
  { store, clock }: Context,
  evmClient: EvmClient,
  touches: Touch[],
): Promise<Peer[]> {
  const dealings = touches.flatMap(interactionsOf);
  const rows = await lookUp(
    store,
    "wallet_peers",
    dealings.map(({ fingerprint }) => fingerprint),
  );
  const known = groupBy(rows, ({ fingerprint }) => fingerprint);
  const fresh: Peer[] = [];
  const added = new Map<Touch, number>();
  const suspects: [Interaction, Hex][] = [];
  for (const dealing of dealings) {
    const { touch, fingerprint, peer, token, value, way } = dealing;
    const peers = known.get(fingerprint) ?? [];
    if (peers.some(({ address }) => address === peer)) continue;
    const model = [touch.address, ...peers.map(({ address }) => address as Hex)].find((one) =>
      looksLike(one, peer),
    );
    if (model && way !== "paid") suspects.push([dealing, model]);
    else if (way !== "taken" && value >= (way === "received" && !token ? DUST_WEI : 1n)) {
      const count = added.get(touch) ?? 0;
      if (peers.length >= MOST_ALIKE[way] || count >= MOST_NEW_AT_ONCE) continue;
      added.set(touch, count + 1);
      known.set(fingerprint, [...peers, { fingerprint, address: peer }]);
      fresh.push({ fingerprint, address: peer });
    }
  }
  const tokens = suspects.flatMap(([{ token, way, value }]) =>
    token && way === "received" && value > 0n ? token : [],
  );
  if (tokens.length > 0) await waitAtMost(clock, SECOND, learnTokens(evmClient, tokens));
  for (const [dealing, resembles] of suspects) {
    const { touch, peer: lookAlike, token: tokenAddress, value } = dealing;
    if (!isBait(dealing, evmClient)) continue;
    touch.facts.poisoning ??= { lookAlike, resembles, tokenAddress, value: String(value) };
  }
  return fresh;
}

export async function rememberPeers({ db }: Tx, peers: Peer[]): Promise<void> {
  for await (const batch of batches(peers)) {
    await db
      .insertInto("wallet_peers")
      .values(batch)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
  }
}

export async function forgetPeers({ db }: Tx, walletId: number): Promise<void> {
  await db
    .deleteFrom("wallet_peers")
    .where("fingerprint", ">=", walletId * TAILS)
    .where("fingerprint", "<", (walletId + 1) * TAILS)
    .execute();
}
