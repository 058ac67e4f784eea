import { z } from "zod";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import { oneLine } from "../../lib/text.ts";

/**
 * Why a node did not take a transaction. The most informative kind comes first.
 *
 * - `cheap`: a higher fee would do.
 * - `invalid`: this transaction can never be accepted, though another version might.
 * - `blocked`: something else is in the way for now.
 * - `unpackaged`: it pays too little alone, and the node takes no packages.
 * - `known`: the node claims that it is mined already, which we have not verified.
 * - `missing`: an input is spent, or not there yet.
 * - `unreachable`: there was no answer, so it may have been taken after all.
 */
export const REJECTIONS = [
  "cheap",
  "invalid",
  "blocked",
  "unpackaged",
  "known",
  "missing",
  "unreachable",
] as const;

export interface Rejection {
  kind: (typeof REJECTIONS)[number];
  reason: string;
  /** Set when a parent is not at fault, and its child is. */
  ofChild?: boolean;
}

export type BroadcastResult = "accepted" | Rejection;

// Core's error codes are too coarse, and Esplora passes on only its words. Where a server
// gives just the code, its commonest cause is assumed.
const REJECTION_PATTERNS: [Rejection["kind"], RegExp][] = [
  ["known", /already[- ](known|in block ?chain|in utxo set)|"code":-27\b/i],
  ["missing", /missingorspent|inputs[- ]missing|missing[- ]inputs|"code":-25}/i],
  [
    "cheap",
    /insufficient (anti-DoS )?fee|fee not met|mempool full|replacement-failed|feerate diagram|fee-too-low|package feerate is less|"code":-26}/i,
  ],
  ["blocked", /bad-txns-(premature|spends-conflicting)|missing-ephemeral/i],
  [
    "invalid",
    /script|dust|exceed(s maximum|ed)|max-fee|absurdly|bad-txns|bad-witness|decode|\bversion$/i,
  ],
];

/** Classifies a node's error text. No text means that it accepted the transaction. */
export function receptionOf(said: string | undefined): BroadcastResult {
  if (said === undefined || /txn-already-in-mempool|txn-same-nonwitness/.test(said))
    return "accepted";
  // The node's JSON may come quoted inside a server's own.
  const unquoted = said.replaceAll('\\"', '"');
  const kind = REJECTION_PATTERNS.find(([, words]) => words.test(unquoted))?.[0] ?? "blocked";
  return { kind, reason: oneLine(said, 200) };
}

export const packageSchema = z.object({
  package_msg: z.string(),
  "tx-results": z.record(z.string(), z.object({ txid: z.string(), error: z.string().nullish() })),
});

export type PackageReport = z.infer<typeof packageSchema>;

/** Reads `submitpackage`'s report on a parent and its child. */
export function packageReception(
  report: PackageReport,
  parent: Hash,
  child: Hash,
): BroadcastResult {
  if (report.package_msg === "success") return "accepted";
  const results = Object.values(report["tx-results"]);
  const of = (id: Hash): BroadcastResult =>
    receptionOf(results.find(({ txid }) => txid === id)?.error ?? undefined);
  const [parentResult, childResult] = [of(parent), of(child)];
  // A parent that pays too little alone is what packages are for. Any other rejection of it is
  // final.
  if (
    parentResult !== "accepted" &&
    parentResult.kind !== "cheap" &&
    !/not-validated/.test(parentResult.reason)
  ) {
    return parentResult;
  }
  const blamesPackage = report.package_msg !== "transaction failed" || childResult === "accepted";
  const fault = blamesPackage ? receptionOf(report.package_msg) : childResult;
  return fault === "accepted" ? fault : { ...fault, ofChild: true };
}
