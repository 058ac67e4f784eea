import type { Generated } from "kysely";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";
import type { AccountTables } from "../accounts/tables.ts";
import type { AlertTables } from "../alerts/tables.ts";
import type { EndpointTables } from "../delivery/tables.ts";
import type { EvidenceTables } from "../protection/tables.ts";
import type { EventColumns, Flag } from "./columns.ts";

/** The feature that handles a match of a watch. */
export type Purpose = "vault" | "rescue" | "tree" | "hint";

/** The tables as the latest migration leaves them. Each feature adds its own, in its `tables.ts`. */
export interface Schema extends AccountTables, AlertTables, EndpointTables, EvidenceTables {
  /** Facts about the database itself: which key sealed it, what was imported, how each chain is doing. */
  settings: { name: string; value: string };

  /** By a keyed digest of the workspace and the key: a digest of the request, and what it made. */
  idempotency_keys: { digest: Uint8Array; request: string; subject_id: number };
  /** Every block that any source has shown. Those with `active` set form the best chain. */
  blocks: {
    network: string;
    hash: Hash;
    previous: Hash;
    height: number;
    bits: number;
    /** The first block that we have of its chain, and the work since then, in decimal. */
    origin: Hash;
    work: string;
    active: Flag;
    /** Unset while only its header is known: a gap. */
    scanned: Flag;
    added_at: Millis;
  };

  /** What a feature failed to process, kept until it succeeds. */
  feature_backlog: {
    id: Generated<number>;
    network: string;
    feature: string;
    kind: "block" | "past" | "mempool" | "move";
    /** JSON: what to show the feature again. */
    work: string;
    reason: string;
    failed_at: Millis;
  };

  devices: {
    id: Generated<number>;
    token_digest: Uint8Array;
    token_sealed: Uint8Array;
    called_at: Millis;
    dead: Flag;
    /** When the push service last took a push for it, and why the latest failed, if it did. */
    pushed_at: Millis | null;
    push_error: string | null;
  };

  outbox: {
    id: Generated<number>;
    channel: string;
    topic: string;
    subject_id: number;
    recipient_id: number;
    priority: number;
    state: "waiting" | "sent" | "parked" | "done";
    /** When to send it, or to ask for its receipt. A lease pushes this ahead. */
    due_at: Millis;
    lease: string | null;
    failures: number;
    compact: Flag;
    ticket: string | null;
    /** Since when it has been due. Null once the delay is the recipient's fault, not ours. */
    urgent_since: Millis | null;
    sent_at: Millis | null;
  };

  events: EventColumns & { id: Generated<number> };

  watches: {
    id: Generated<number>;
    network: NetworkName;
    created_at: Millis;
    /** The first watch of the vault that it is part of. Null when a phone registered it. */
    vault_id: number | null;
    purpose: Generated<Purpose>;
  };

  /** Txids and outpoints that trip a watch, packed end to end. */
  key_sets: {
    id: Generated<number>;
    watch_id: number;
    txids: Uint8Array;
    outpoints: Uint8Array;
    /** The commitment that these triggers have to spend in order to count. */
    parent: Hash | null;
  };

  /** Leads from 48 bits of a key to the sets that may hold it. */
  key_index: { fingerprint: number; key_set_id: number };

  /** New keys whose past has yet to be checked at one source. */
  lookbacks: {
    id: Generated<number>;
    network: NetworkName;
    /** Empty until the row is handed to each source. */
    source: string;
    cost: number;
    txids: Uint8Array;
    outpoints: Uint8Array;
  };

  alerts: {
    id: Generated<number>;
    watch_id: number;
    network: NetworkName;
    txid: Hash;
    first_detected_at: Millis;
    /**
     * Where the spend stands. `block_height` is set while it is confirmed. It is `returned` when it
     * is back, or replaced, but we do not know yet how many blocks passed in between.
     */
    spend: "pending" | "missing" | "returned" | "confirmed";
    block_height: number | null;
    /** During a catch-up: the height of a block that holds it, which the cursor has yet to reach. */
    ahead_height: number | null;
    /** Set while a source says that it is confirmed, and we have not scanned the block to check. */
    hearsay: Flag;
    /** The chain's height when the spend was last known to exist. */
    present_height: number;
    /** Pushes that got through. */
    attempts: number;
    last_sent_at: Millis | null;
    first_sent_at: Millis | null;
    /** The first spend that was seen. `txid` follows its replacements. */
    opened_by: Hash | null;
    /** When the vault's holder, a phone or a workspace, acknowledged it. */
    acknowledged_at: Millis | null;
    /** When the tower's owner did. Neither answer quiets the other's channels. */
    answered_at: Millis | null;
    superseded_at: Millis | null;
  };

  /** Each place where an alert's spend was seen. `block_hash` is empty for the mempool. */
  sightings: { alert_id: number; txid: Hash; block_hash: string };
}
