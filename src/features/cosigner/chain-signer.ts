import type { Replaced } from "../../core/chain/tracker/status.ts";
import type { Store, Tx } from "../../core/store/store.ts";
import type { Millis } from "../../lib/clock.ts";
import type { ConfirmedSpend, Cover, Reading } from "../wallets/index.ts";
import type { Amount, Asset, Effects } from "./effects.ts";
import type { GuardedWallet, Terms } from "./guarded-wallets.ts";
import type { NewWallet, SpendOrder } from "./orders.ts";
import type { Spend } from "./spends.ts";

/** A new wallet that has been validated but not yet stored. */
export interface PreparedWallet {
  terms: Terms;
  /** Belfry's new private key, or the id of one that is stored already. */
  key: { secret: string; address: string | null } | { id: number };
  toWatch: Reading;
  ready: boolean;
  /** Runs in the database transaction that stores the wallet. */
  onStore?(tx: Tx): Promise<unknown>;
}

/** An unsigned transaction, ready to be stored as a spend. */
export interface Draft {
  digest: string;
  body: string;
  effects: Effects;
  /** The coins or the nonce to reserve for it. */
  claims: string[];
}

/** What the user is given to sign. */
export interface SigningRequest {
  psbt?: string | undefined;
  typedData?: Record<string, unknown> | undefined;
}

export interface Cosigned {
  signed: string;
  /** Null for a Safe, whose transaction hash is known only once a gas station has sent it. */
  hash: string | null;
  /** Recorded with the watched wallet, so that it recognises the transaction as co-signed. */
  authorization: { digest: string; cover: Cover };
}

/** With neither field, the spend is still queued. */
export interface SendResult {
  hash?: string | undefined;
  error?: string | undefined;
}

export type SpendOutcome = ConfirmedSpend | Replaced;

/** `pending` is unconfirmed, or reserved for a spend. `frozen` is held by screening. */
export interface Balance {
  asset: Asset;
  total: bigint;
  pending: bigint;
  frozen: bigint;
  /** On Bitcoin, the part of `total` that is in a block. */
  confirmed?: bigint;
}

export interface DepositDetails {
  amounts: Amount[];
  senders: { address: string; payee: string }[];
  /** Why `senders` may lack some. */
  whyIncomplete?: string | undefined;
}

/**
 * Everything that differs between Bitcoin and a Safe, for one network. Rules, approvals, freezes,
 * screening and routes use only this interface. Methods throw a `Refusal` when the request is at
 * fault.
 */
export interface ChainSigner {
  readonly network: string;
  /** How long to wait before sending again, before and after the first successful broadcast. */
  readonly pauses: { unsent: Millis; sent: Millis };
  isTestNetwork(): Promise<boolean>;
  /** The network's own coin, then the tokens that the workspace uses and those in `tokens`. */
  assets(workspaceId: number, tokens?: string[]): Promise<Asset[]>;
  prepareWallet(workspaceId: number, newWallet: NewWallet): Promise<PreparedWallet>;
  balances(wallet: GuardedWallet): Promise<Balance[]>;
  draft(wallet: GuardedWallet, order: SpendOrder): Promise<Draft>;
  /** Throws while an earlier payment has to be finished first. A fee quote does not need this. */
  requireNoOpenPayment?(wallet: GuardedWallet): Promise<void>;
  /** The coins or the nonce that a spend uses. */
  claimsOf(spend: Pick<Spend, "body">): string[];
  signingRequest(wallet: GuardedWallet, spend: Spend): Promise<SigningRequest>;
  /** Returns the user's signatures in the form to store, or throws if they are invalid. */
  verifySignatures(wallet: GuardedWallet, spend: Spend, given: string): Promise<string>;
  /** A transaction that needs no coins and can never confirm, to try the user's signer on. */
  testRequest(wallet: GuardedWallet): Promise<SigningRequest>;
  /** Throws unless the user's key has signed that test. */
  verifyTest(wallet: GuardedWallet, given: string): Promise<void>;
  /** Throws if the spend is no longer valid on the chain as it is now. */
  recheck(wallet: GuardedWallet, spend: Spend): Promise<void>;
  cosign(wallet: GuardedWallet, spend: Spend, privateKey: string): Promise<Cosigned>;
  /**
   * Idempotent. `store` is the leader's, so writes fail once leadership is lost. Whoever shows the
   * signature to a source must first ask `release`: the caller on Bitcoin, the gas station for a Safe.
   */
  send(store: Store, wallet: GuardedWallet, spend: Spend): Promise<SendResult>;
  /** Undefined while the spend may still confirm, or while that is not known. */
  outcomeOf(wallet: GuardedWallet, spend: Spend): Promise<SpendOutcome | undefined>;
  /** Finding the senders can take network requests, so the result is empty unless it is `wanted`. */
  inspectDeposit(wallet: GuardedWallet, hash: string, wanted: boolean): Promise<DepositDetails>;
  /** Takes the next step in deploying a wallet's contract. Returns true once it is deployed. */
  deploy?(store: Store, wallet: GuardedWallet): Promise<boolean>;
  /** Runs in the database transaction that records a spend's outcome, or erases its signature. */
  settled?(tx: Tx, wallet: GuardedWallet, spend: Spend): Promise<void>;
}
