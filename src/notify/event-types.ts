interface EventKind {
  description: string;
  /** It does not queue behind routine events. */
  urgent?: true;
  /** Every workspace may see it. */
  open?: true;
}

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
  "block.connected": { description: "A block joined the best chain.", open: true },
  "block.disconnected": { description: "Blocks left the best chain.", open: true },
  "tower.degraded": {
    description: "A fault that could hide a theft has lasted.",
    urgent: true,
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

export function typesMatching(patterns: string[]): EventType[] {
  return EVENT_TYPES.filter((type) => matches(patterns, type));
}
