import { hexId, hexIdOfText, numberIn } from "../../lib/long-ids.ts";
import { invalid, notFound } from "./errors.ts";

/** `kind` is part of the id, which clients keep, so it must never change. */
export const idOf = (kind: string, id: number): string => hexId(`bitgo ${kind}`, id);

export const findNumber = (kind: string, id: string): number | undefined =>
  numberIn(`bitgo ${kind}`, id);

/** Refuses text that is no id with 400, and the id of anything else with 404. */
export function numberOf(kind: string, id: string): number {
  if (!/^[0-9a-f]{32}$/.test(id)) {
    const name = kind.replace(/(?:^| )(.)/g, (_, first) => first.toUpperCase());
    throw invalid(`invalid ${kind} id`, `Invalid${name}Id`);
  }
  const number = findNumber(kind, id);
  if (number === undefined) throw notFound(kind);
  return number;
}

/** `accountId` is the account's public id, `acct_…`. */
export const userIdOf = (accountId: string): string => hexIdOfText("bitgo user", accountId);

const TXID_DIGITS = 24;

/** It begins as the txid does. The rest tells apart the two wallets of a payment between them. */
export const transferIdOf = (guardedWalletId: number, txid: string): string =>
  txid.slice(0, TXID_DIGITS) +
  hexIdOfText("bitgo transfer", String(guardedWalletId)).slice(TXID_DIGITS);

/** How a transfer's txid begins. Undefined for another wallet's transfer. */
export function txidStartIn(guardedWalletId: number, id: string): string | undefined {
  return transferIdOf(guardedWalletId, id) === id ? id.slice(0, TXID_DIGITS) : undefined;
}
