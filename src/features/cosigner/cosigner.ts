import { Broadcaster } from "../../core/chain/broadcaster.ts";
import type { ChainListener } from "../../core/chain/listeners.ts";
import type { SourceMaker } from "../../core/chain/sources/index.ts";
import type { Feature } from "../../core/feature.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import type { Context } from "../../core/store/store.ts";
import { BitcoinRail } from "./bitcoin/rail.ts";
import { followingLoop, rewindSpends } from "./following.ts";
import { addFreezePage } from "./freeze-page.ts";
import { type CosignerParts, railOf } from "./parts.ts";
import { addApprovalRoutes } from "./routes/approvals.ts";
import { addBookRoutes } from "./routes/books.ts";
import { addDepositRoutes } from "./routes/deposits.ts";
import { addGuardRoutes } from "./routes/guard.ts";
import { addRuleRoutes } from "./routes/rules.ts";
import { addSpendRoutes } from "./routes/spends.ts";
import { addWalletRoutes } from "./routes/wallets.ts";
import { screeningLoop } from "./screening.ts";
import { establishingLoop, waitingLoop } from "./waiting.ts";

const ROUTES = [
  addWalletRoutes,
  addSpendRoutes,
  addApprovalRoutes,
  addRuleRoutes,
  addBookRoutes,
  addGuardRoutes,
  addDepositRoutes,
];

const LIST_UNREAD =
  "The screening list could not be read at start, so every payment to a guarded wallet is held.";

export async function openCosigner(
  given: Omit<CosignerParts, "rails"> & Runtime & { maker: SourceMaker },
): Promise<Feature> {
  const parts: CosignerParts = { ...given, rails: new Map() };
  for (const network of given.networks) {
    const broadcaster = new Broadcaster(given.maker.make(network, given), given.clock);
    parts.rails.set(network, new BitcoinRail(parts, network, broadcaster));
  }
  // It brings viem with it.
  const safes = given.evmClients.length > 0 ? await import("./safe/rail.ts") : undefined;
  if (safes)
    for (const evmClient of given.evmClients)
      parts.rails.set(evmClient.name, new safes.SafeRail(parts, evmClient));

  const { screeningList } = given.cosigner;
  if (screeningList instanceof Error) {
    given.log.error(
      `${screeningList.message} Every payment to a guarded wallet is held. Mend it, and restart.`,
    );
  }

  function onChain(chain: Context & { network: string }): ChainListener<unknown> {
    const { store, signal, network } = chain;
    const [led, rail] = [{ ...parts, store, signal }, railOf(parts, network)];
    const loops = [followingLoop, screeningLoop, ...(rail.establish ? [establishingLoop] : [])];
    return {
      moved: (tx, move) => rewindSpends(tx, led, network, move),
      run: () => Promise.all(loops.map((loop) => loop(led, rail).run())),
    };
  }

  return {
    name: "co-signer",
    problems: screeningList instanceof Error ? [LIST_UNREAD] : [],
    routes(api) {
      for (const add of ROUTES) add(api, parts);
      safes?.addKeyRoute(api, parts);
    },
    pages: (server) => addFreezePage(server, parts),
    leaderWorker: {
      post: "keep the co-signer's time",
      run: (context) => waitingLoop({ ...parts, ...context }).run(),
    },
    onBitcoin: onChain,
    onEvm: onChain,
  };
}
