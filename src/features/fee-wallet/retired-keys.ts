import { type Check, checker } from "../../core/protection/check.ts";
import type { Findings, Scope } from "../../core/protection/scope.ts";
import type { Secret } from "../../core/store/secret.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { counted } from "../../lib/text.ts";
import { coinsOf } from "./coins.ts";
import { FeeKey } from "./key.ts";

/** Warns the owner of coins that a retired secret key can spend too. */
export async function retiredKeyFindings(
  { store, visibility }: Scope,
  { secret, networks }: { secret: Secret; networks: NetworkName[] },
): Promise<Findings> {
  const present = secret.generations("fees").length - 1;
  const checks: Check[] = [];
  for (const network of visibility === "all" && present > 0 ? networks : []) {
    const coins = (await coinsOf(store.db, network)).filter((coin) => coin.generation < present);
    if (coins.length === 0) continue;
    const subject = `The ${network} fee wallet`;
    const about = `fee wallet:${network}`;
    const address = await new FeeKey(secret, network).address();
    checks.push(
      checker({ subject, about, workspaceId: null, page: null }).warning(
        "kept",
        `It has ${counted(totalOf(coins), "sat")} at the address of a retired secret key. Rescues still use them, but whoever has that key can take them.`,
        `Move them to its new address: belfry fee-wallet withdraw ${address} --network ${network}`,
        { headline: "An old key can spend your fee coins" },
      ),
    );
  }
  return { checks };
}
