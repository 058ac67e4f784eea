import type { Millis } from "../../lib/clock.ts";
import { type Event, OF_THE_TOWER } from "./event.ts";
import type { EventType } from "./event-types.ts";

const HASH = "00".repeat(32);
const ADDRESS = `0x${"00".repeat(20)}`;

/** Placeholders in the shape of each family's real data. */
const SAMPLES: Record<string, Event["data"]> = {
  vault: {
    vaultId: 0,
    name: "Test",
    network: "regtest",
    alertId: 0,
    txid: HASH,
    blockHeight: null,
  },
  rescue: { rescueId: 0, vaultId: 0, name: "Test", network: "regtest", alertId: 0, txid: HASH },
  tree: { treeId: 0, vaultId: 0, name: "Test", network: "regtest", alertId: 0, txid: HASH },
  wallet: { walletId: ADDRESS, walletAddress: ADDRESS, label: "Test", txHash: `0x${HASH}` },
  high_value_transaction: {
    walletAddress: ADDRESS,
    thresholdEth: 0,
    valueEth: 0,
    transaction: {
      hash: `0x${HASH}`,
      blockNumber: 0,
      timestamp: 0,
      fromAddress: ADDRESS,
      toAddress: ADDRESS,
      valueWei: "0",
      txType: "eth_transfer",
      status: 1,
      chainId: 0,
    },
  },
  block: { network: "regtest", hash: HASH, height: 0 },
  tower: { fault: "blind", since: 0, reason: "This is a test." },
};

/** An event that did not happen, and says so. */
export function simulated(type: EventType, now: Millis): Event {
  return {
    ...OF_THE_TOWER,
    type,
    at: now,
    network: null,
    title: "A test from Belfry",
    body: "Nothing is wrong. This channel works, and alerts will reach you here.",
    data: SAMPLES[type.split(".")[0] ?? ""] ?? {},
  };
}
