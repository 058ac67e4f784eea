import type { AccountParts } from "../../core/accounts/index.ts";
import type { EvmClient } from "../../core/chain/evm-client.ts";
import type { Hex } from "../../lib/evm/addresses.ts";

/** The `--source` that payments are made on. */
export const BILLING_CHAIN = "base";

export const PAID_TIERS = ["developer", "team"] as const;
export type PaidTier = (typeof PAID_TIERS)[number];

export const BASE = { chainId: 8453, usdc: "0x833589fcd6edb6e08f4c7c32d4f71b54bda02913" } as const;

/** The operator's billing flags. Without them, billing is off. */
export interface BillingTerms {
  recipient: Hex;
  /** In cents, for 30 days. */
  prices: Record<PaidTier, number>;
  /** Cents for one ETH. Without it, only USDC is taken. */
  ethPrice: number | undefined;
  /** USDC's contract. Needed on any chain but Base itself. */
  usdc: Hex | undefined;
  confirmations: number;
}

export interface BillingParts extends AccountParts {
  billing?: BillingTerms | undefined;
  evmClients: EvmClient[];
  publicUrl(): string;
}

export const tags = ["Billing"];
export const READ = { role: "viewer", scope: "billing:read", vital: true } as const;
export const PAY = { role: "admin", scope: "billing:write", vital: true } as const;
