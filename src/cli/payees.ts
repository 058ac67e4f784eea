// The payee in --to, which may be an address or a BIP 21 link.
import { scriptOf } from "../lib/bitcoin/addresses.ts";
import { MalformedError } from "../lib/bitcoin/bytes.ts";
import { NETWORK_NAMES } from "../lib/bitcoin/networks.ts";
import { type Payee, readPayee } from "../lib/bitcoin/payment-uri.ts";
import { SetupError } from "../lib/errors.ts";
import { counted } from "../lib/text.ts";

export function payeeIn(given: string): Payee {
  try {
    return readPayee(given.trim());
  } catch (error) {
    throw error instanceof MalformedError ? new SetupError(`Bad --to: ${error.message}.`) : error;
  }
}

/** For a command that moves whole coins, and so cannot pay the amount that a link asks for. */
export function sweepAddressIn(given: string): string {
  const { address, sats } = payeeIn(given);
  if (sats === undefined) return address;
  throw new SetupError(
    `Bad --to: the link asks for ${counted(sats, "sat")}, but this command sends whole coins. To send them all the same, give the address alone.`,
  );
}

/** The error for an address that is not one of `network`. It names the network that it is of. */
export async function foreignAddress(address: string, network: string): Promise<SetupError> {
  const scripts = await Promise.all(NETWORK_NAMES.map((name) => scriptOf(address, name)));
  const homes = NETWORK_NAMES.filter((_, n) => scripts[n]);
  const hint = homes.length > 0 ? ` It is one on ${homes.join(", ")}.` : "";
  return new SetupError(`Bad --to: that is not an address on ${network}.${hint}`);
}
