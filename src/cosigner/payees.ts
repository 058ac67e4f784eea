import { SetupError } from "../base/errors.ts";
import { anyScriptOf } from "../bitcoin/addresses.ts";
import { isNetworkName, NETWORK_NAMES } from "../bitcoin/networks.ts";
import { addressFault } from "../evm/addresses.ts";

/** An address in its one spelling, or undefined if it is none of this network's. */
export async function payeeOf(address: string, network: string): Promise<string | undefined> {
  if (isNetworkName(network)) return (await anyScriptOf(address, network))?.toString("hex");
  return addressFault(address) ? undefined : address.toLowerCase();
}

/** One address on each line, alone or among other columns. A line without one is an error. */
export async function readScreeningList(text: string): Promise<Set<string>> {
  const payees = new Set<string>();
  for (const [n, line] of text.split(/\r\n?|\n/).entries()) {
    const cells = line
      .replace(/#.*/, "")
      .split(/[\s,;"']+/)
      .filter(Boolean);
    const found = await Promise.all(
      cells.flatMap((cell) => [...NETWORK_NAMES, "evm"].map((network) => payeeOf(cell, network))),
    );
    const known = found.filter((payee) => payee !== undefined);
    const isHeading =
      payees.size === 0 && cells.some((cell) => /^(address(es)?|sep=)$/i.test(cell));
    if (known.length === 0 && cells.length > 0 && !isHeading) {
      throw new SetupError(`its line ${n + 1} has no Bitcoin or EVM address`);
    }
    for (const payee of known) payees.add(payee);
  }
  return payees;
}
