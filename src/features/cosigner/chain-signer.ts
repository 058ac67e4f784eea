import type { Store, Tx } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import type { Cover, Reading } from "../wallets/index.ts";
import type { Amount, Asset, Effects } from "./effects.ts";
import type { GuardedWallet, Terms } from "./guarded-wallets.ts";
import type { NewWallet, SpendOrder } from "./orders.ts";
import type { Spend } from "./spends.ts";

/** What a new wallet consists of. Nothing of it is stored yet. */
export interface PreparedWallet {
  terms: Terms;
  /** A fresh private key, or the id of one that was made ahead. */
  key: { secret: string; address: string | null } | { id: number };
  toWatch: Reading;
  ready: boolean;
  /** Whatever else it needs, in the transaction that stores it. */
  onStore?(tx: Tx): Promise<unknown>;
}

/** An unsigned transaction. */
export interface Draft {
  digest: string;
  body: string;
  effects: Effects;
  /** What no other spend may use meanwhile. */
  claims: string[];
}

/** What a signer is given. */
export interface SigningRequest {
  psbt?: string;
  typedData?: Record<string, unknown>;
}

export interface Cosigned {
  signed: string;
  /** Null until someone has sent it, where its name depends on the sender. */
  hash: string | null;
  /** How the wallet's books will know it. */
  authorization: { digest: string; cover: Cover };
}

/** With neither field, it is waiting for its turn. */
export interface SendResult {
  hash?: string | undefined;
  error?: string | undefined;
}

/** Undefined while it may yet confirm. `hash` names the transaction that did, if that is known. */
export type SpendOutcome =
  | { state: "confirmed" | "replaced"; height: number; hash: string | null; error?: string }
  | undefined;

/** `pending` is unconfirmed, or set aside for a spend. `frozen` is held by screening. */
export interface Balance {
  asset: Asset;
  total: bigint;
  pending: bigint;
  frozen: bigint;
}

export interface DepositDetails {
  amounts: Amount[];
  /** Those that could be found out. */
  senders: { address: string; payee: string }[];
  /** Why some could not. */
  whyIncomplete?: string | undefined;
}

/**
 * All that differs between Bitcoin and a Safe, for one network. Rules, approvals, freezes,
 * screening and routes see only this. What is the caller's fault is thrown as a `Refusal`.
 */
export interface ChainSigner {
  readonly network: string;
  /** How long to wait before sending again: what has not gone out, and what has. */
  readonly pauses: { unsent: Millis; sent: Millis };
  isTestNetwork(): Promise<boolean>;
  /** Its own coin first, then the tokens that a workspace has to do with, and these. */
  assets(workspaceId: number, tokens?: string[]): Promise<Asset[]>;
  prepareWallet(workspaceId: number, newWallet: NewWallet): Promise<PreparedWallet>;
  balances(wallet: GuardedWallet): Promise<Balance[]>;
  draft(wallet: GuardedWallet, order: SpendOrder): Promise<Draft>;
  /** Throws if the wallet can take no further payment for now, though it could quote one. */
  requireNoOpenPayment?(wallet: GuardedWallet): Promise<void>;
  /** All that a stored spend uses up. */
  claimsOf(spend: Pick<Spend, "body">): string[];
  signingRequest(wallet: GuardedWallet, spend: Spend): Promise<SigningRequest>;
  /** Checks the user's signatures, and returns them as they are to be stored. */
  verifySignatures(wallet: GuardedWallet, spend: Spend, given: string): Promise<string>;
  /** Throws if the chain, as it is now, no longer bears the spend out. */
  recheck(wallet: GuardedWallet, spend: Spend): Promise<void>;
  cosign(wallet: GuardedWallet, spend: Spend, privateKey: string): Promise<Cosigned>;
  /** It may be called any number of times. `store` is the leader's. */
  send(store: Store, wallet: GuardedWallet, spend: Spend): Promise<SendResult>;
  outcomeOf(wallet: GuardedWallet, spend: Spend): Promise<SpendOutcome>;
  /** Learning the senders can take requests, so it is done only if they are `wanted`. */
  inspectDeposit(wallet: GuardedWallet, hash: string, wanted: boolean): Promise<DepositDetails>;
  /** For a wallet that is not ready: takes the next step, and says whether it is now. */
  deploy?(store: Store, wallet: GuardedWallet): Promise<boolean>;
  /** Told in the transaction that records a spend's fate. */
  settled?(tx: Tx, wallet: GuardedWallet, spend: Spend): Promise<void>;
}
