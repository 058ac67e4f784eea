import { DAY, HOUR, MINUTE, type Millis, SECOND } from "./clock.ts";

/** Text as a database can hold it: no NUL, and no half of a surrogate pair. */
export function storable(text: string): string {
  return text.toWellFormed().replaceAll("\0", "\uFFFD");
}

/**
 * Makes untrusted text safe to quote: one short line, without control or bidirectional characters.
 */
export function oneLine(text: string, longest = 80): string {
  const plain = text.toWellFormed().replace(/[\p{Cc}\p{Bidi_Control}\s]+/gu, " ");
  const characters = [...plain.trim()];
  return characters.slice(0, longest).join("") + (characters.length > longest ? "…" : "");
}

/** Such as "1 block" and "12,000 sats". */
export function counted(count: number | bigint, noun: string): string {
  return `${count.toLocaleString("en")} ${noun}${Number(count) === 1 ? "" : "s"}`;
}

/** The length of a rule's window or of a delay, with nothing rounded: "3 days 12 hours". */
export function exactly(time: Millis): string {
  const days = time < 3 * DAY ? 0 : Math.floor(time / DAY);
  const hours = time < 2 * HOUR ? 0 : Math.floor((time - days * DAY) / HOUR);
  const rest = time - days * DAY - hours * HOUR;
  const counts = {
    day: days,
    hour: hours,
    minute: Math.floor(rest / MINUTE),
    second: (rest % MINUTE) / SECOND,
  };
  const parts = Object.entries(counts).filter(([, count]) => count > 0);
  return parts.map(([unit, count]) => counted(count, unit)).join(" ") || "0 seconds";
}

/** For estimates and for time that has passed. */
export function roughly(time: Millis): string {
  if (time < 2 * HOUR) return counted(Math.round(time / MINUTE), "minute");
  if (time < 3 * DAY) return counted(Math.round(time / HOUR), "hour");
  return counted(Math.round(time / DAY), "day");
}

/** Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Buffer): string {
  return new TextDecoder(encodingOf(bytes)).decode(bytes);
}

export function encodingOf(start: Buffer): string {
  const mark = start.toString("hex", 0, 2);
  return mark === "fffe" ? "utf-16le" : mark === "feff" ? "utf-16be" : "utf-8";
}
