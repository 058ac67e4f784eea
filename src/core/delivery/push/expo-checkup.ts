import { randomUUID } from "node:crypto";
import { reasonOf } from "../../../lib/errors.ts";
import type { Finding } from "../../../lib/finding.ts";
import { callExpo, type ExpoAccount } from "./expo.ts";
import { readReceipts, readRefusal } from "./expo-replies.ts";

/** Tests the connection to Expo without sending a push, by asking for a receipt that cannot exist. */
export async function checkExpo(account: ExpoAccount): Promise<Finding> {
  let reason: string;
  try {
    const reply = await callExpo(account, "getReceipts", { ids: [randomUUID()] });
    if (readReceipts(reply)) return { level: "ok", text: "It answers." };
    reason = readRefusal(reply).reason;
  } catch (error) {
    reason = reasonOf(error);
  }
  const text = `No push can be sent: ${reason}. Check --expo-url, and that this machine can reach it.`;
  return { level: "problem", text };
}
