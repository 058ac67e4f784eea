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
const SEE_RESCUES = { label: "See the rescues", page: "rescues" };
const SEE_APPROVALS = { label: "See the approvals", page: "approvals" };
const SEE_WALLETS = { label: "See the wallets", page: "wallets" };
const SEE_TREES = { label: "See the sharded vaults", page: "trees" };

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
export function verdictOf(
  overview: Overview,
  health: Pick<Health, "problems" | "networks">,
): Verdict {
  const { vaults, phoneVaults, openAlerts, channels, unwatchedNetworks } = overview;
  const faults = [
    ...health.problems,
    ...unwatchedNetworks.map((network) => `There are vaults on ${network}, but it is off.`),
    ...overview.wallets.unfollowed.map(
      (network) => `There are wallets on ${network}, but it is off.`,
    ),
  ];
  const { rescues, trees, wallets, answeredAlerts } = overview;
  if (rescues.lost > 0) {
    const reasons = ["A vault's coins were spent before its rescue confirmed.", ...faults];
    return { tone: "bad", headline: "Coins were taken", reasons, next: SEE_RESCUES };
  }
  if (wallets.openAlerts > 0) {
    const reasons = [
      "If it was not you, move what is left now. Acknowledging only stops the reminders.",
      ...faults,
    ];
    return {
      tone: "bad",
      headline: overview.cosigner?.wallets
        ? "A wallet is being spent"
        : "A cold wallet is being spent",
      reasons,
    };
  }
  if (trees.pushing > 0) {
    const reasons = ["Belfry is sending all that is left of it to your cold wallet.", ...faults];
    return {
      tone: "bad",
      headline: "A sharded vault is being pushed to cold",
      reasons,
      next: SEE_TREES,
    };
  }
  if (openAlerts > 0 && trees.unanswered === openAlerts && rescues.undecided === 0) {
    const reasons = ["Whoever set the tower off may have its store and its hot key.", ...faults];
    const tone = faults.length > 0 ? "bad" : "warn";
    return { tone, headline: "What was left of a sharded vault is cold", reasons, next: SEE_TREES };
  }
  if (openAlerts > 0 || rescues.undecided > 0) {
    const headline = openAlerts <= 1 ? "A vault is being opened" : "Vaults are being opened";
    const advice =
      "If it was not you, rescue the coins now. Acknowledging only stops the reminders.";
    if (openAlerts === 0) {
      const reasons = ["Its alert was acknowledged, which does not stop its rescue.", ...faults];
      return { tone: "bad", headline, reasons, next: SEE_RESCUES };
    }
    const saved = rescues.unanswered === openAlerts && rescues.undecided === 0;
    if (!saved) return { tone: "bad", headline, reasons: [advice, ...faults] };
    const reasons = [
      "The coins are at your cold address. Whoever opened the vault still has its keys.",
      ...faults,
    ];
    return {
      tone: faults.length > 0 ? "bad" : "warn",
      headline: "A vault was opened, and its coins rescued",
      reasons,
    };
  }
  if (overview.cosigner?.waitingChanges) {
    const reasons = ["It goes through by itself unless someone rejects it.", ...faults];
    const tone = faults.length > 0 ? "bad" : "warn";
    return { tone, headline: "Someone asks to loosen the co-signer", reasons, next: SEE_APPROVALS };
  }
  if (faults.length > 0) {
    const next = { label: "See the networks", page: "networks" };
    return { tone: "bad", headline: "You are not fully protected", reasons: faults, next };
  }
  if (vaults + wallets.watched === 0) {
    const reasons = ["The tower is working. Connect the Rewind app, or add a vault or a wallet."];
    const next = { label: "Add a vault", page: "vaults" };
    return { tone: "plain", headline: "Nothing is being watched yet", reasons, next };
  }
  const unheard =
    channels.ringing === 0 && vaults > phoneVaults
      ? "vaults"
      : channels.forWallets === 0 && wallets.watched > 0 && "wallets";
  if (unheard) {
    const reasons = [`Your ${unheard} are watched, but no working channel would carry an alert.`];
    return { tone: "bad", headline: "Nobody would be told of a theft", reasons, next: ADD_CHANNEL };
  }
  if (answeredAlerts > 0) {
    const reasons = ["Its alert was acknowledged. If that was not you, look at it now."];
    return {
      tone: "warn",
      headline: "A vault was opened this week",
      reasons,
      next: { label: "See the alerts", page: "alerts" },
    };
  }
  if (wallets.answeredAlerts > 0) {
    const reasons = ["Its alert was acknowledged. If that was not you, move what is left now."];
    return { tone: "warn", headline: "A wallet was spent this week", reasons, next: SEE_WALLETS };
  }
  if (overview.cosigner?.waitingSpends) {
    const reasons = [
      `Belfry is holding back ${counted(overview.cosigner.waitingSpends, "spend")}.`,
    ];
    return { tone: "warn", headline: "A spend is waiting", reasons, next: SEE_APPROVALS };
  }
  const underfunded = rescues.underfunded + trees.underfunded;
  if (underfunded > 0) {
    const reasons = [`The fee wallet could not cover ${counted(underfunded, "rescue")}.`];
    const next = rescues.underfunded > 0 ? SEE_RESCUES : SEE_TREES;
    return { tone: "warn", headline: "A rescue might not confirm", reasons, next };
  }
  if (wallets.halfBlind > 0) {
    const reasons = [
      `No source has yet named all the coins of ${counted(wallets.halfBlind, "cold wallet")}.`,
    ];
    return { tone: "warn", headline: "A spend might go unseen", reasons, next: SEE_WALLETS };
  }
  if (channels.failing > 0) {
    const reasons = [`The last message to ${counted(channels.failing, "channel")} did not arrive.`];
    const next = { label: "See the deliveries", page: "deliveries" };
    return { tone: "warn", headline: "An alert might not reach you", reasons, next };
  }
  if (channels.ringing === 0 && vaults > 0) {
    const reasons = [
      "A thief who has the phone can silence it. A second way to be told cannot be.",
    ];
    return { tone: "warn", headline: "Only your phone would be told", reasons, next: ADD_CHANNEL };
  }
  const some = (count: number, noun: string): string | false =>
    count > 0 && `${counted(count, noun)}${count >= 1000 ? " or more" : ""}`;
  const watched = [some(vaults, "vault"), some(wallets.watched, "wallet")]
    .filter(Boolean)
    .join(" and ");
  const rung = counted(vaults > 0 ? channels.ringing : channels.forWallets, "channel");
  const seen = health.networks.filter(({ idle }) => !idle).map(({ network }) => network);
  const reasons = [
    `Belfry is watching ${watched}, sees ${seen.join(" and ")}, and would ring ${rung}.`,
    rescues.armed + trees.armed > 0
      ? `It holds ${counted(rescues.armed + trees.armed, "rescue")}.`
      : "No rescue is armed, so you would have to act yourself.",
  ];
  const limits = health.networks.flatMap(({ limits = [] }) => limits.map(({ text }) => text));
  if (limits.length > 0) {
    const headline = "You are protected, with limits";
    return { tone: "warn", headline, reasons: [...reasons, ...new Set(limits)] };
  }
  return { tone: "good", headline: "You are protected", reasons };
}
