import { anyScriptOf } from "../../lib/bitcoin/addresses.ts";
import { isNetworkName, NETWORK_NAMES } from "../../lib/bitcoin/networks.ts";
import { SetupError } from "../../lib/errors.ts";
import { addressProblem } from "../../lib/evm/addresses.ts";

/**
 * The canonical form of an address: a script in hex, or an EVM address in lower case. Undefined if
 * it is not valid on this network.
 */
export async function payeeOf(address: string, network: string): Promise<string | undefined> {
  if (isNetworkName(network)) return (await anyScriptOf(address, network))?.toString("hex");
  return addressProblem(address) ? undefined : address.toLowerCase();
}

async function payeesAmong(cells: string[]): Promise<string[]> {
  const found = await Promise.all(
    cells.flatMap((cell) => [...NETWORK_NAMES, "evm"].map((network) => payeeOf(cell, network))),
  );
  return found.filter((payee) => payee !== undefined);
}

/** Matches an address, even a mistyped one, but no heading: its words are shorter or have no digit. */
const ADDRESS_LIKE = /^(?=.*\d).*[0-9a-z]{20}/i;

/**
 * Reads one address from each line, alone or among other columns. A line without one is an error,
 * unless it is the heading or above it. So is an empty list, which is what a failed export leaves.
 */
export async function readScreeningList(text: string): Promise<Set<string>> {
  const payees = new Set<string>();
  let begun = false;
  let unread: number | undefined;
  for (const [n, line] of text.split(/\r\n?|\n/).entries()) {
    const cells = line
      .replace(/#.*/, "")
      .split(/[\s,;"']+/)
      .filter(Boolean);
    const found = await payeesAmong(cells);
    for (const payee of found) payees.add(payee);
    begun ||= cells.some((cell) => ADDRESS_LIKE.test(cell));
    const isHeading = !begun && cells.some((cell) => /^(address(es)?|sep=)$/i.test(cell));
    if (isHeading) unread = undefined;
    else if (cells.length > 0 && found.length === 0) unread ??= n + 1;
  }
  if (unread) throw new SetupError(`its line ${unread} has no Bitcoin or EVM address`);
  if (payees.size === 0) throw new SetupError("it holds no address");
  return payees;
}
