// Payment links, as BIP 21 defines them.
import { toUnits } from "../amounts.ts";
import { oneLine } from "../text.ts";
import { MalformedError } from "./bytes.ts";

export interface Payee {
  /** Not checked here, since that takes the network. */
  address: string;
  sats: bigint | undefined;
}

/** Reads a `bitcoin:` URI. Anything else is taken for a bare address. */
export function readPayee(given: string): Payee {
  const [, address, query = ""] = /^bitcoin:(?:\/\/)?([^?]*)(?:\?(.*))?$/is.exec(given) ?? [];
  if (address === undefined) return { address: given, sats: undefined };
  if (address === "") throw new MalformedError("the link has no on-chain address");
  // A link that was made for a QR code may be all in capitals.
  const parameters = new URLSearchParams(query.toLowerCase());
  const required = [...parameters.keys()].find((name) => name.startsWith("req-"));
  if (required)
    throw new MalformedError(`the link requires ${oneLine(required)}, which Belfry does not know`);
  const [amount, ...others] = parameters.getAll("amount");
  if (others.length > 0) throw new MalformedError("the link has several amounts");
  if (amount === undefined) return { address, sats: undefined };
  if (!/^(?=\.?\d)\d{0,8}(\.\d{0,8}0*)?$/.test(amount))
    throw new MalformedError("the link's amount is not a number of BTC with at most 8 decimals");
  return { address, sats: toUnits(amount, 8) || undefined };
}
