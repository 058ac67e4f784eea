import { Refusal } from "../../core/http/refusal.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import { type Store, type Tx, writeUnderLock } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import type { WalletParts } from "../wallets/index.ts";
import type { TargetParts } from "../webhooks/index.ts";
import type { ChainSigner } from "./chain-signer.ts";
import type { WebhookReply } from "./rules.ts";

export interface CosignerOptions {
  /** Whether it may sign where coins have value. */
  mainnet: boolean;
  /**
   * Senders whose payments are held, in the form that `payeeOf` returns. An error means that the
   * list could not be read. Every payment is then held, but the tower still starts, since it has
   * alerts to send.
   */
  screeningList?: Set<string> | Error | undefined;
  /** Reads the list's file again. */
  readScreeningList?: (() => Promise<Set<string> | Error>) | undefined;
  screeningUrl?: URL | undefined;
}

export interface CosignerParts extends WalletParts, TargetParts, Runtime {
  cosigner: CosignerOptions;
  /** By network. */
  signers: Map<string, ChainSigner>;
  /** By spend id: what the rules' webhooks said when this instance co-signed it. */
  recentReplies: Map<number, { at: Millis; replies: Map<string, WebhookReply> }>;
}

export const READ = { role: "viewer", scope: "cosigner:read" } as const;
export const MANAGE = { role: "spender", scope: "cosigner:write" } as const;
export const ADMIN = { role: "admin", scope: "cosigner:write" } as const;
export const SPEND = { role: "spender", scope: "spends:write" } as const;

export function signerOf(
  { signers }: Pick<CosignerParts, "signers">,
  network: string,
): ChainSigner {
  const signer = signers.get(network);
  if (signer) return signer;
  const message = `network: ${network.slice(0, 50)} is off. This tower follows ${[...signers.keys()].join(", ")}`;
  throw new Refusal(400, message, { code: "NETWORK_OFF" });
}

export async function requireAllowed(
  { cosigner }: CosignerParts,
  signer: ChainSigner,
): Promise<void> {
  if (cosigner.mainnet || (await signer.isTestNetwork())) return;
  const message = `Coins on ${signer.network} have value, and the co-signer is unaudited. It signs there only with --cosigner-mainnet.`;
  throw new Refusal(403, message, { code: "MAINNET_OFF" });
}

/**
 * A write under the lock that the watched wallets also write under, across all instances. So the
 * data that the rules were evaluated on cannot change before the signature is stored.
 */
export function writeLocked<T>(
  { store }: { store: Store },
  work: (tx: Tx) => Promise<T>,
): Promise<T> {
  return writeUnderLock(store, work);
}
