import type { Selectable } from "kysely";
import { z } from "zod";
import { parseColumn } from "../../core/store/columns.ts";
import type { Schema } from "../../core/store/schema.ts";
import { spendDetailsOf } from "./bitcoin/facts.ts";
import {
  amountOf,
  type EvmFacts,
  etherFlow,
  type Facts,
  isPartlyKnown,
  isSignedBy,
  spends,
  tokenFlow,
} from "./facts.ts";
import { thresholdsOf, type Wallet } from "./wallet.ts";

export type Alert = Selectable<Schema["wallet_alerts"]>;

/** Amounts are strings of base units. */
export type Details = Partial<Record<string, string | number | boolean | null>>;

const storedDetails = z.record(
  z.string(),
  z.union([z.string(), z.number(), z.boolean(), z.null()]),
);

export function detailsOf({ details }: Pick<Alert, "details">): Details {
  return parseColumn(storedDetails, details, "wallet_alerts.details");
}

export interface Finding extends Pick<Alert, "type" | "severity"> {
  details: Details;
}

/** More than all there is of any token. */
const BOUNDLESS = 2n ** 128n;

/** The greatest values of the types in which tokens keep an allowance. They are never drawn down. */
const INFINITE = [96n, 160n, 256n].map((bits) => 2n ** bits - 1n);

function coldSpend({ cold, guarded, handle }: Wallet, facts: Facts): Finding | undefined {
  const safeChanges = facts.kind === "evm" && facts.safe?.changes.join(", ");
  if (!cold || !(safeChanges || spends(facts, handle))) return undefined;
  const spent =
    facts.kind === "bitcoin"
      ? spendDetailsOf(facts)
      : {
          valueWei: String(etherFlow(facts, "from", handle)),
          signedByWallet: isSignedBy(facts, handle),
        };
  const details = {
    ...spent,
    ...(guarded === 1 && { guarded: true }),
    ...(safeChanges && { safeChanges }),
  };
  return { type: "cold_spend", severity: "critical", details };
}

function largeTransfer(wallet: Wallet, facts: Facts): Finding | undefined {
  const { largeTransfer: threshold, tokens } = thresholdsOf(wallet);
  const large = (details: Details): Finding => ({
    type: "large_transfer",
    severity: "high",
    details,
  });
  if (facts.kind === "evm" ? !facts.succeeded : isPartlyKnown(facts)) return undefined;
  const amount = amountOf(facts, wallet.handle);
  if (threshold !== null && amount > BigInt(threshold)) {
    return large({ [facts.kind === "evm" ? "valueWei" : "valueSats"]: String(amount), threshold });
  }
  if (facts.kind === "bitcoin") return undefined;
  for (const [tokenAddress, most] of Object.entries(tokens)) {
    // Totals, or a thief would pay themselves in many small transfers.
    const value = (["from", "to"] as const)
      .map((side) => tokenFlow(facts, side, wallet.handle, tokenAddress))
      .find((total) => total > BigInt(most));
    if (value) return large({ tokenAddress, value: String(value), threshold: most });
  }
  return undefined;
}

function failedTx(wallet: Wallet, facts: EvmFacts): Finding | undefined {
  if (facts.succeeded || !thresholdsOf(wallet).failedTx) return undefined;
  const { from: fromAddress, to: toAddress, value: valueWei, gasUsed } = facts;
  const severity = fromAddress === wallet.handle ? "medium" : "low";
  return { type: "failed_tx", severity, details: { fromAddress, toAddress, valueWei, gasUsed } };
}

function unlimitedApproval({ handle }: Wallet, facts: EvmFacts): Finding | undefined {
  const alert = { type: "unlimited_approval", severity: "high" } as const;
  if (BigInt(facts.delegate ?? 0) > 0n) {
    return {
      ...alert,
      details: { spender: facts.delegate, wholeAccount: true, signedByWallet: true },
    };
  }
  const drawnOn = new Set(
    facts.transfers
      .filter(({ from, value }) => from === handle && value !== "0")
      .map(({ token }) => token),
  );
  const approval = facts.approvals.find(({ token, value, wholeCollection }) => {
    if (wholeCollection || INFINITE.includes(BigInt(value))) return true;
    // Many tokens log what is left of an allowance each time that it is drawn on.
    return BigInt(value) >= BOUNDLESS && !drawnOn.has(token);
  });
  if (!approval) return undefined;
  const { token: tokenAddress, to: spender, value, wholeCollection = false } = approval;
  const details = {
    tokenAddress,
    spender,
    value,
    wholeCollection,
    signedByWallet: isSignedBy(facts, handle),
  };
  return { ...alert, details };
}

function poisoning({ poisoning }: EvmFacts): Finding | undefined {
  return poisoning && { type: "address_poisoning", severity: "medium", details: { ...poisoning } };
}

/** The alerts that one transaction deserves by itself. */
export function findingsOf(wallet: Wallet, facts: Facts): Finding[] {
  const evm =
    facts.kind === "evm"
      ? [failedTx(wallet, facts), unlimitedApproval(wallet, facts), poisoning(facts)]
      : [];
  return [coldSpend(wallet, facts), largeTransfer(wallet, facts), ...evm].filter(
    (one) => one !== undefined,
  );
}
