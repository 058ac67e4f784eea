import type { Generated } from "kysely";
import type { Millis } from "../../lib/clock.ts";
import type { EventColumns, Flag } from "../store/columns.ts";

export interface EndpointTables {
  /** A place to send events to. The API calls each a webhook, whatever its channel. */
  endpoints: {
    id: Generated<number>;
    /** From `--notify`, from the API, or an account's address, made to tell it of a suspension. */
    origin: "flag" | "api" | "contact";
    /** A digest of its URL, by which one that did not come from the API is found again. */
    origin_digest: Uint8Array | null;
    workspace_id: number | null;
    /**
     * Set for the operator's endpoints, which may get every event and may be at a private address.
     */
    trusted: Flag;
    kind: string;
    url_sealed: Uint8Array;
    description: string | null;
    /** The email address of whoever made it. */
    contact: string | null;
    /** A JSON list of event types and patterns. */
    events: string;
    confirmations: number;
    state: "active" | "inactive" | "suspended";
    state_reason: string | null;
    secret_sealed: Uint8Array | null;
    old_secret_sealed: Uint8Array | null;
    rotated_at: Millis | null;
    delivered_at: Millis | null;
    /** Why its latest attempt failed, and since when every one has. */
    error: string | null;
    failing_since: Millis | null;
    created_at: Millis;
    /**
     * For a 0watch webhook: the handle of its one wallet, and the value to exceed, in whole coins.
     */
    wallet: string | null;
    threshold: string | null;
    /** Set if its bodies are in another service's shape. The settings are a JSON object. */
    format: string | null;
    format_settings: string | null;
  };

  /** The secret that a workspace's webhooks of one format have in common. */
  shared_secrets: {
    workspace_id: number;
    format: string;
    secret_sealed: Uint8Array;
    rotated_at: Millis;
  };

  /** One event for one endpoint. It has a row in the outbox while it is pending. */
  messages: EventColumns & {
    id: Generated<number>;
    uid: string;
    endpoint_id: number;
    event_id: number | null;
    /** The handle of the wallet that it is about. */
    wallet: string | null;
    /** Set when it asks for an answer: the newest and the oldest of the alerts that it reports. */
    alert_state_id: number | null;
    first_state_id: number | null;
    /** 0 unless it repeats an alert. */
    reminder: number;
    simulation: Flag;
    state: "held" | "pending" | "delivered" | "failed";
    /** While it is held: the block that it is about, and the height that it waits for. */
    block_height: number | null;
    release_height: number | null;
    /** A replay resets this and `tries`. */
    queued_at: Millis;
    tries: number;
    tried_at: Millis | null;
    retry_at: Millis | null;
    error: string | null;
  };

  attempts: {
    id: Generated<number>;
    message_id: number;
    at: Millis;
    finished_at: Millis | null;
    status_code: number | null;
    error: string | null;
  };
}
