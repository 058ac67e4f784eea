interface EventKind {
  description: string;
  /** It does not queue behind routine events. */
  urgent?: true;
  /** Every workspace may see it. */
  open?: true;
  /** Who gets it without having asked: every channel, or those that hear of alerts. */
  reaches?: "all" | "alerted";
  /** A channel that asked for `wallet.alert` gets it too. */
  withWalletAlerts?: true;
  /** Its messages carry a link that freezes the co-signer. */
  freezable?: true;
  /** It reminds until it is answered or no longer holds. Its feature has an `AlertKind` for it. */
  warning?: true;
}

/** Whoever was alerted to a theft needs to know how it ends. */
const URGENT_IF_ALERTED = { urgent: true, reaches: "alerted" } as const;

const WARNING = { ...URGENT_IF_ALERTED, warning: true } as const;

const RECOVERY = { reaches: "alerted", withWalletAlerts: true } as const;

/** It may be a thief who weakened the protection, so every channel is told. */
const URGENT_TO_ALL = { urgent: true, reaches: "all" } as const;

/** If this was not the owner's doing, the message's link lets them freeze the co-signer in time. */
const FREEZABLE = { ...URGENT_TO_ALL, freezable: true } as const;

const KINDS = {
  "vault.triggered": {
    description: "A vault is being opened. Repeated as a reminder until it is answered.",
    urgent: true,
  },
  "vault.confirmed": { description: "The spend is in a block of the best chain." },
  "vault.reorged": { description: "A reorganisation took the spend's block away." },
  "vault.dropped": { description: "The spend is in no block and no mempool any more." },
  "vault.returned": { description: "A spend that was dropped is back." },
  "vault.replaced": { description: "Another transaction has taken the spend's place." },
  "vault.acknowledged": { description: "Someone answered the alert." },
  "vault.created": { description: "A vault was added through the API." },
  "vault.deleted": { description: "A vault is no longer watched." },
  "rescue.armed": { description: "A rescue file was added." },
  "rescue.changed": { description: "Its policy, wait or budget was changed.", ...URGENT_TO_ALL },
  "rescue.disarmed": { description: "It was removed.", ...URGENT_TO_ALL },
  "rescue.stood_down": { description: "Someone said that an opening is theirs.", ...URGENT_TO_ALL },
  "rescue.resumed": {
    description: "A stand-down was taken back, or has lapsed.",
    ...URGENT_IF_ALERTED,
  },
  "rescue.underfunded": { description: "The fee wallet could not cover it.", ...WARNING },
  "rescue.ordered": { description: "Someone asked for it to go now." },
  "rescue.started": { description: "Its time has come. There is no standing down any more." },
  "rescue.broadcast": { description: "It has reached a mempool.", ...URGENT_IF_ALERTED },
  "rescue.bumped": { description: "It pays more now." },
  "rescue.rejected": { description: "No source took an attempt. Another follows." },
  "rescue.evicted": { description: "It has left the mempools, and is sent again." },
  "rescue.endangered": { description: "It may fail without your help.", ...WARNING },
  "rescue.confirmed": { description: "It is in a block of the best chain.", ...URGENT_IF_ALERTED },
  "rescue.reorged": { description: "The race is open again.", ...WARNING },
  "rescue.lost": { description: "Another transaction took the coins.", ...WARNING },
  "rescue.released": {
    description: "The coins were spent after a stand-down.",
    ...URGENT_IF_ALERTED,
  },
  "rescue.closed": { description: "Its outcome has stood for 288 blocks." },
  "partner.paired": { description: "Another tower has become a partner.", ...URGENT_TO_ALL },
  "partner.ended": { description: "A partnership has ended.", ...URGENT_TO_ALL },
  "partner.greeting": { description: "From a partner: it can ring you here.", reaches: "alerted" },
  "partner.down": { description: "From a partner: your tower is silent or blind.", ...WARNING },
  "partner.up": { description: "From a partner: your tower is back.", ...URGENT_IF_ALERTED },
  "partner.opened": {
    description: "From a partner: a trigger has opened its copy.",
    ...URGENT_IF_ALERTED,
  },
  "partner.stood_down": {
    description: "From a partner: its stand-down link was used.",
    ...URGENT_TO_ALL,
  },
  "tree.armed": { description: "A sharded vault was added." },
  "tree.changed": { description: "Its budget was changed.", ...URGENT_TO_ALL },
  "tree.disarmed": { description: "It was removed.", ...URGENT_TO_ALL },
  "tree.announced": { description: "Someone said that a transaction is theirs.", ...URGENT_TO_ALL },
  "tree.retracted": { description: "Such announcements were taken back." },
  "tree.underfunded": { description: "The fee wallet could not cover a push.", ...WARNING },
  "tree.moved": { description: "Its coins moved, and that did not set the tower off." },
  "tree.alarmed": {
    description: "All that is left is being pushed to cold.",
    ...URGENT_IF_ALERTED,
  },
  "tree.pushed": { description: "A push has reached a mempool, or pays more now." },
  "tree.retried": { description: "A push was turned away or evicted, and is sent again." },
  "tree.endangered": { description: "A push may fail without your help.", ...WARNING },
  "tree.secured": { description: "Every coin has reached cold, or is gone.", ...URGENT_IF_ALERTED },
  "tree.reorged": { description: "A reorganisation undid that.", ...WARNING },
  "warning.acknowledged": { description: "Someone answered a warning." },
  "wallet.alert": {
    description: "An alert of high or critical severity. A cold wallet's reminds until answered.",
    ...URGENT_IF_ALERTED,
  },
  "wallet.anomaly": { description: "An alert of low or medium severity.", reaches: "alerted" },
  "wallet.alert_withdrawn": { description: "Its transaction was undone.", reaches: "alerted" },
  "wallet.recovery_approaching": {
    description: "A timelocked recovery path will open for some coins. This is the early warning.",
    ...RECOVERY,
  },
  "wallet.recovery_near": { description: "It opens soon.", urgent: true, ...RECOVERY },
  "wallet.recovery_open": { description: "Its keys can spend now.", urgent: true, ...RECOVERY },
  "wallet.recovery_spent": {
    description: "A recovery path signed a spend, and no cold wallet's alert has said so.",
    urgent: true,
    ...RECOVERY,
  },
  "wallet.acknowledged": { description: "Someone answered a cold wallet's alert." },
  "wallet.received": { description: "A transaction pays a watched wallet, or calls it." },
  "wallet.sent": { description: "A transaction spends from a watched wallet." },
  "wallet.confirmed": { description: "It is in a block of the best chain." },
  "wallet.replaced": { description: "Another transaction has taken its inputs." },
  "wallet.dropped": { description: "It is in no block and no mempool any more." },
  "wallet.reorged": { description: "A reorganisation took its block away." },
  "wallet.created": { description: "A wallet was added." },
  "wallet.changed": { description: "Its settings were changed." },
  "wallet.deleted": { description: "It is no longer watched." },
  "wallet.unguarded": {
    description: "A cold wallet is cold no more, or deleted.",
    ...URGENT_TO_ALL,
  },
  "guard.created": { description: "A guarded wallet was made." },
  "guard.ready": { description: "Its Safe has been deployed and checked." },
  "guard.renamed": { description: "Its name or group was changed." },
  "guard.address_issued": { description: "A receiving address was handed out." },
  "guard.key_made": { description: "Belfry made a key ahead of its wallet or Safe." },
  "guard.book_changed": { description: "An address book was made, renamed or deleted." },
  "guard.tightened": { description: "A rule, a list or a setting became stricter." },
  "guard.loosening": { description: "Someone asks to loosen the guard.", ...FREEZABLE },
  "guard.loosened": { description: "That has taken effect.", ...FREEZABLE },
  "guard.exposed": {
    description:
      "A workspace with guarded wallets had its members changed, or is losing a channel.",
    ...FREEZABLE,
  },
  "guard.frozen": { description: "A wallet or a workspace signs nothing now.", ...URGENT_TO_ALL },
  "spend.built": { description: "A spend awaits the user's signature." },
  "spend.waiting": { description: "It awaits approvals, or a delay.", ...FREEZABLE },
  "spend.denied": {
    description: "The user's key signed what is not allowed.",
    ...URGENT_IF_ALERTED,
    freezable: true,
  },
  "spend.signed": { description: "Belfry has co-signed it.", freezable: true },
  "spend.broadcast": { description: "It has been sent to the network." },
  "spend.stuck": {
    description: "The network turns it away. Belfry keeps trying.",
    ...WARNING,
  },
  "spend.confirmed": { description: "It is in a block of the best chain." },
  "spend.replaced": { description: "Another transaction confirmed in its place." },
  "spend.reorged": { description: "A reorganisation has made it pending again." },
  "spend.rejected": { description: "An approver or an admin turned it down." },
  "spend.cancelled": { description: "It was withdrawn before Belfry's signature left the tower." },
  "spend.expired": { description: "It was not signed, or not approved, in time." },
  "approval.granted": { description: "An approver agreed to a spend or a change." },
  "approval.closed": { description: "A change was rejected, or can no longer be made." },
  "deposit.held": {
    description: "Screening has frozen an incoming payment.",
    ...WARNING,
  },
  "deposit.released": { description: "An admin has released it.", reaches: "alerted" },
  "gas.changed": { description: "A gas station was made, or its settings or auto-fuel changed." },
  "gas.withdrawing": { description: "An admin is taking coins out of it.", ...URGENT_TO_ALL },
  "gas.sent": { description: "It sent a transaction, or sent it again at a higher price." },
  "gas.mined": { description: "That transaction is in a block of the best chain." },
  "gas.low": { description: "Its balance is below its warning level.", ...WARNING },
  "gas.hindered": {
    description: "A price, its budget or its balance holds work up.",
    ...WARNING,
  },
  high_value_transaction: {
    description: "0watch's message, for a webhook that has a wallet and a threshold.",
    urgent: true,
  },
  "block.connected": { description: "A block joined the best chain.", open: true },
  "block.disconnected": { description: "Blocks left the best chain.", open: true },
  "protection.failed": { description: "A check of your protection has failed.", ...WARNING },
  "protection.drill": {
    description: "A drill. It tests the channel, and reports on no coins.",
    ...URGENT_TO_ALL,
  },
  "tower.degraded": {
    description: "A fault that could hide a theft has lasted.",
    urgent: true,
    warning: true,
    open: true,
  },
  "tower.recovered": { description: "That fault is over.", urgent: true, open: true },
  "webhook.suspended": { description: "A webhook is dead, and gets nothing more.", urgent: true },
  "webhook.test": { description: "Someone asked for a test message." },
} satisfies Record<string, EventKind>;

export type EventType = keyof typeof KINDS;

export const EVENT_KINDS: Record<EventType, EventKind> = KINDS;

export const EVENT_TYPES = Object.keys(KINDS) as EventType[];

export const OPEN_TYPES = EVENT_TYPES.filter((type) => EVENT_KINDS[type].open);

/** A pattern is a type, a family such as `vault.*`, or `*`. */
export function matches(patterns: string[], type: string): boolean {
  const family = `${type.split(".")[0]}.*`;
  return patterns.some((pattern) => pattern === type || pattern === family || pattern === "*");
}

/** Whether a channel that asked for these patterns gets an event. */
export function hears(patterns: string[], type: EventType): boolean {
  const { reaches, withWalletAlerts } = EVENT_KINDS[type];
  if (reaches === "all" || matches(patterns, type)) return true;
  if (withWalletAlerts && matches(patterns, "wallet.alert")) return true;
  return reaches === "alerted" && matches(patterns, "vault.triggered");
}

export function typesMatching(patterns: string[]): EventType[] {
  return EVENT_TYPES.filter((type) => matches(patterns, type));
}
