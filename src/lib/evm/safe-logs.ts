import { keccak_256 } from "@noble/hashes/sha3.js";
import type { Hex } from "./addresses.ts";
import type { Log } from "./blocks.ts";

/** What a Safe logged in one transaction. This is stored as JSON. */
export interface SafeActivity {
  /** The hashes of executed Safe transactions. Each used a nonce, whether or not its call failed. */
  executed: Hex[];
  failed: Hex[];
  byModule: boolean;
  /** The names of the events that changed who controls it. */
  changes: string[];
  /** ETH that it was paid, also by contracts. */
  received: { from: Hex; value: string }[];
}

const EVENTS = [
  "ExecutionSuccess(bytes32,uint256)",
  "ExecutionFailure(bytes32,uint256)",
  "ExecutionFromModuleSuccess(address)",
  "SafeReceived(address,uint256)",
  "AddedOwner(address)",
  "RemovedOwner(address)",
  "ChangedThreshold(uint256)",
  "EnabledModule(address)",
  "DisabledModule(address)",
  "ChangedGuard(address)",
  "ChangedModuleGuard(address)",
  "ChangedFallbackHandler(address)",
  "ChangedMasterCopy(address)",
];

const NAMES = new Map(
  EVENTS.map((event) => [
    `0x${Buffer.from(keccak_256(Buffer.from(event))).toString("hex")}`,
    event.slice(0, event.indexOf("(")),
  ]),
);

/** Keyed by the address that emitted the logs, which no other contract can forge. */
export function safeActivityIn(logs: Log[]): Map<Hex, SafeActivity> {
  const safes = new Map<Hex, SafeActivity>();
  for (const { address, topics, data } of logs) {
    const name = NAMES.get(topics[0] ?? "");
    if (!name) continue;
    const safe = safes.get(address) ?? {
      executed: [],
      failed: [],
      byModule: false,
      changes: [],
      received: [],
    };
    safes.set(address, safe);
    // Before version 1.4, the hash was not indexed.
    const first = topics[1] ?? (data.slice(0, 66) as Hex);
    if (name === "ExecutionFromModuleSuccess") safe.byModule = true;
    else if (name.startsWith("Execution")) safe.executed.push(first);
    else if (name !== "SafeReceived") safe.changes = [...new Set([...safe.changes, name])];
    else if (data.length === 66)
      safe.received.push({ from: `0x${first.slice(26)}`, value: String(BigInt(data)) });
    if (name === "ExecutionFailure") safe.failed.push(first);
  }
  return safes;
}
