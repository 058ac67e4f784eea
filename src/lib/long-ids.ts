// Belfry numbers its rows, but BitGo's clients expect 32 hex digits and Pert's a UUID. Both are
// worked out from the number and its kind, so nothing is stored, and one kind's id names no other.
// Clients keep these ids, so the forms and the names of the kinds must never change.
import { hash } from "node:crypto";

const NUMBER_DIGITS = 12;

/** 32 hex digits that stand for any text. They cannot be turned back. */
export function hexIdOfText(kind: string, text: string): string {
  return hash("sha256", `${kind} ${text}`).slice(0, 32);
}

/** 32 hex digits that end in the number. */
export function hexId(kind: string, id: number): string {
  const prefix = hexIdOfText(kind, String(id)).slice(0, -NUMBER_DIGITS);
  return prefix + id.toString(16).padStart(NUMBER_DIGITS, "0");
}

/** Gives the digits the version and variant of a random UUID, which every UUID parser accepts. */
function asUuid(digits: string): string {
  return digits.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12})$/, "$1-$2-4$3-8$4-$5");
}

export const uuid = (kind: string, id: number): string => asUuid(hexId(kind, id));
export const uuidOfText = (kind: string, text: string): string => asUuid(hexIdOfText(kind, text));

/** The number in a `hexId` or a `uuid` of this kind. Undefined for any other text. */
export function numberIn(kind: string, given: string): number | undefined {
  const id = Number.parseInt(given.slice(-NUMBER_DIGITS), 16);
  if (!(id >= 0)) return undefined;
  return [hexId(kind, id), uuid(kind, id)].includes(given.toLowerCase()) ? id : undefined;
}
