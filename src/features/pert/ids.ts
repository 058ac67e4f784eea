// A kind is part of its ids, which clients keep, so it must never change.
import { numberIn, uuid, uuidOfText } from "../../lib/long-ids.ts";
import { found } from "./errors.ts";

export const idOf = (kind: string, id: number): string => uuid(`pert ${kind}`, id);

export const idOfText = (kind: string, text: string): string => uuidOfText(`pert ${kind}`, text);

export const findNumber = (kind: string, id: string): number | undefined =>
  numberIn(`pert ${kind}`, id);

/** Refuses anything but an id of this kind with 404. */
export const numberOf = (kind: string, id: string): number => found(kind, findNumber(kind, id));

export const withId = <Item extends { id: string }>(items: Item[], id: string): Item | undefined =>
  items.find((item) => item.id === id.toLowerCase());
