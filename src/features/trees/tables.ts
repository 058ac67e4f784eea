import type { Generated } from "kysely";
import type { Flag } from "../../core/store/columns.ts";
import type { Hash } from "../../lib/bitcoin/bytes.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import type { Millis } from "../../lib/clock.ts";
import type { RaceColumns } from "../rescue/index.ts";

declare module "../../core/store/schema.ts" {
  interface Schema extends TreeTables {}
}

export interface TreeTables {
  /** A sharded vault that the tower guards. */
  trees: {
    id: Generated<number>;
    workspace_id: number;
    /** The account whose allowance pays for its children. */
    payer_id: number;
    network: NetworkName;
    name: string;
    /** The funding's output, as `txid:vout`. */
    coin: string;
    /** The vault that its alerts belong to, and the watch over all its transactions and coins. */
    vault_id: number;
    watch_id: number;
    /** The most that a child may pay, for each shard that its parent saves. */
    budget: number;
    summary_sealed: Uint8Array;
    /**
     * `closed` has been `secured` for so long that no reorg is expected. A `detached` tree is being
     * stored or deleted, a batch at a time, and is ignored.
     */
    state: "detached" | "armed" | "pushing" | "secured" | "closed";
    /** Whether a node has been asked for its unspent coins. */
    surveyed: Flag;
    /** What started the push to cold: a transaction, or a person. */
    alarm_txid: Hash | null;
    alarm_by: string | null;
    /** Its latest alert, whose timeline shows its events. */
    alert_id: number | null;
    /** The chain's height when the last of its coins had moved. */
    settled_height: number | null;
    /** Why the fee wallet could not cover it. */
    shortfall: string | null;
    /** As JSON, the kinds of trouble that have been announced. */
    told: string;
    created_at: Millis;
  };

  /** Its planned transactions. All that one spends comes from its `parent`. */
  tree_steps: { tree_id: number; txid: Hash; parent: Hash; step_sealed: Uint8Array };

  /** A spend of its coins that was announced or seen. It is judged once, when it is first seen. */
  tree_moves: {
    tree_id: number;
    txid: Hash;
    standing: "announced" | "expected" | "unexpected";
    /** As JSON, the coins that it has been seen to spend. */
    coins: string;
    /** Set from when it is seen outside a block until it is known to be in no mempool. */
    pending: Flag;
    /** An announced opening has to be seen by this time, or be in a block up to this height. */
    expected_until: Millis | null;
    expected_height: number | null;
  };

  /** Each block that a move was seen in. */
  tree_sightings: { tree_id: number; txid: Hash; block_hash: Hash; height: number };

  /** The watch that holds a coin's alerts. It is made when first needed, and has no keys. */
  tree_bells: { tree_id: number; coin: string; watch_id: number };

  /** The race to get one transaction to cold confirmed. */
  tree_pushes: RaceColumns & {
    tree_id: number;
    txid: Hash;
    /** Its current danger, and whether that danger is that no source accepts it. */
    danger: string | null;
    refused: Flag;
  };
}
