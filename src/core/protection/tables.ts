import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";

export interface EvidenceTables {
  /** A question that a check has put to a network's sources, and their latest answer. */
  evidence: {
    network: NetworkName;
    /** A coin as `txid:vout`, "fee rate" or "packages". */
    subject: string;
    /** As JSON. It stays when a later try fails, and `error` says why that did. */
    answer: string | null;
    error: string | null;
    created_at: Millis;
    asked_at: Millis;
    answered_at: Millis | null;
    /** Set while it waits for an answer. The lowest goes first. */
    turn: number | null;
  };
}
