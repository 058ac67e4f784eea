import { counted } from "./format.ts";
import type { Health, Overview } from "./types.ts";

export type Tone = "good" | "warn" | "bad" | "plain";

export interface Verdict {
  tone: Tone;
  headline: string;
  reasons: string[];
  next?: { label: string; page: string };
}

const ADD_CHANNEL = { label: "Add a channel", page: "channels" };

/** Not knowing is never shown as being safe. */
export function unknown(reason: string): Verdict {
  const advice = "Until it is back, assume that nothing is being watched.";
  return {
    tone: "bad",
    headline: "Cannot tell whether you are protected",
    reasons: [reason, advice],
  };
}

/** Am I protected right now? The gravest answer comes first. */
export function verdictOf(overview: Overview, health: Pick<Health, "problems">): Verdict {
  const { vaults, phoneVaults, openAlerts, channels, networks, unwatchedNetworks } = overview;
  const faults = [
    ...health.problems,
    ...unwatchedNetworks.map((network) => `There are vaults on ${network}, but it is off.`),
  ];
  if (openAlerts > 0) {
    const headline = openAlerts === 1 ? "A vault is being opened" : "Vaults are being opened";
    const advice =
      "If it was not you, rescue the coins now. Acknowledging only stops the reminders.";
    return { tone: "bad", headline, reasons: [advice, ...faults] };
  }
  if (faults.length > 0) {
    const next = { label: "See the networks", page: "networks" };
    return { tone: "bad", headline: "You are not fully protected", reasons: faults, next };
  }
  if (vaults === 0) {
    const reasons = ["The tower is working. Connect the Rewind app, or add a vault by hand."];
    const next = { label: "Add a vault", page: "vaults" };
    return { tone: "plain", headline: "Nothing is being watched yet", reasons, next };
  }
  if (channels.ringing === 0 && vaults > phoneVaults) {
    const reasons = ["Your vaults are watched, but no working channel would carry an alert."];
    return { tone: "bad", headline: "Nobody would be told of a theft", reasons, next: ADD_CHANNEL };
  }
  if (channels.failing > 0) {
    const reasons = [`The last message to ${counted(channels.failing, "channel")} did not arrive.`];
    const next = { label: "See the deliveries", page: "deliveries" };
    return { tone: "warn", headline: "An alert might not reach you", reasons, next };
  }
  if (channels.ringing === 0) {
    const reasons = [
      "A thief who has the phone can silence it. A second way to be told cannot be.",
    ];
    return { tone: "warn", headline: "Only your phone would be told", reasons, next: ADD_CHANNEL };
  }
  const watched = `${counted(vaults, "vault")}${vaults >= 1000 ? " or more" : ""}`;
  const reasons = [
    `Belfry is watching ${watched}, sees ${networks.join(" and ")}, and would ring ${counted(channels.ringing, "channel")}.`,
  ];
  return { tone: "good", headline: "You are protected", reasons };
}
