import type { SourceSpec } from "../core/chain/sources/spec.ts";
import { BILLING_CHAIN, type BillingTerms } from "../features/billing/index.ts";
import { toUnits } from "../lib/amounts.ts";
import { SetupError } from "../lib/errors.ts";
import { addressProblem, type Hex } from "../lib/evm/addresses.ts";
import type { Settings } from "./settings.ts";
import { wholeNumber } from "./values.ts";

function parseAddress(text: string): Hex {
  const fault = /^0x0{40}$/.test(text) ? "must not be the zero address" : addressProblem(text);
  if (fault) throw new SetupError(`it ${fault}`);
  return text.toLowerCase() as Hex;
}

function parseCents(text: string): number {
  const cents = /^\d{1,9}(\.\d{1,2})?$/.test(text) ? Number(toUnits(text, 2)) : 0;
  if (cents > 0) return cents;
  throw new SetupError("it must be in dollars, above zero, such as 49 or 2999.50");
}

function parsePrices(text: string): BillingTerms["prices"] {
  const [developer, team, ...more] = text.split(",").map((price) => parseCents(price.trim()));
  if (developer && team && more.length === 0) return { developer, team };
  throw new SetupError("it must be two prices, such as 49,199");
}

function parseDepth(text: string): number {
  const blocks = wholeNumber(5000)(text);
  if (blocks > 0) return blocks;
  throw new SetupError("it must be at least 1");
}

/** Undefined while billing is off. */
export function readBilling(settings: Settings, sources: SourceSpec[]): BillingTerms | undefined {
  const recipient = settings.value("billing-address", parseAddress);
  const terms = {
    prices: settings.value("billing-prices", parsePrices) ?? { developer: 4900, team: 19_900 },
    ethPrice: settings.value("billing-eth-price", parseCents),
    usdc: settings.value("billing-usdc", parseAddress),
    confirmations: settings.value("billing-confirmations", parseDepth) ?? 10,
  };
  if (!recipient) return undefined;
  if (sources.some(({ network }) => network === BILLING_CHAIN)) return { recipient, ...terms };
  throw new SetupError(
    `--billing-address needs a chain to be paid on: add --source ${BILLING_CHAIN}=evm:<url>.`,
  );
}
