// Errors are `google.rpc.Status`. A strict reader of that refuses any other field, so the sign-in
// routes, for which Pert's reference gives exactly that shape, have none.
import { Refusal } from "../../core/http/refusal.ts";

/** `google.rpc.Code`, by HTTP status. */
const RPC_CODES: Record<number, number> = {
  400: 3, // INVALID_ARGUMENT
  401: 16, // UNAUTHENTICATED
  403: 7, // PERMISSION_DENIED
  404: 5, // NOT_FOUND
  409: 10, // ABORTED
  413: 3,
  415: 3,
  429: 8, // RESOURCE_EXHAUSTED
  501: 12, // UNIMPLEMENTED
  503: 14, // UNAVAILABLE
};
const RPC_UNKNOWN = 2;

export function rpcStatus({ status, message }: Refusal): object {
  return { code: RPC_CODES[status] ?? RPC_UNKNOWN, message, details: [] };
}

/** Pert's names for the fields that Belfry's own routes may refuse. */
const FIELDS: Record<string, string> = {
  "recipients[0].address": "target_address",
  "recipients[0].amount": "amount",
  feeRate: "fee_rate_sat_per_vb",
  maxFee: "fee",
  maxGasPrice: "max_gas_price",
};

function reasonOf({ code, message }: Refusal): string {
  const missing = code === "NOT_FOUND" && /^There is no such ([a-z ]+)\.$/.exec(message)?.[1];
  return missing ? `${missing.toUpperCase().replaceAll(" ", "_")}_NOT_FOUND` : code;
}

/** For the other routes. Their clients read `error`, and `reason` is a word for programs. */
export function rpcStatusWithReason(refusal: Refusal): object {
  const message = refusal.message.replace(/^[\w.[\]-]+(?=: )/, (named) => FIELDS[named] ?? named);
  return { ...rpcStatus(refusal), message, error: message, reason: reasonOf(refusal) };
}

export const notFound = (what: string): Refusal => new Refusal(404, `There is no such ${what}.`);

export const notServed = (reason: string): Refusal => new Refusal(501, reason);

export function found<Item>(what: string, item: Item | undefined): Item {
  if (item === undefined) throw notFound(what);
  return item;
}
