import { plainWarning } from "../../core/alerts/index.ts";
import { Broadcaster } from "../../core/chain/broadcaster.ts";
import type { ChainListener } from "../../core/chain/listeners.ts";
import type { SourceMaker } from "../../core/chain/sources/index.ts";
import type { Feature } from "../../core/feature.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import type { Context } from "../../core/store/store.ts";
import type { GasGuard } from "../gas/index.ts";
import { depositsIn } from "../wallets/index.ts";
import { pruneReservations } from "./bitcoin/reservations.ts";
import { BitcoinSigner } from "./bitcoin/signer.ts";
import { addFreezePage } from "./freeze.ts";
import { gasGuardOf } from "./gas-guard.ts";
import { type CosignerParts, signerOf } from "./parts.ts";
import { cosignerProtection } from "./protection.ts";
import { addAddressRoutes } from "./routes/addresses.ts";
import { addApprovalRoutes } from "./routes/approvals.ts";
import { addBookRoutes } from "./routes/books.ts";
import { addCoinRoutes } from "./routes/coins.ts";
import { addDepositRoutes } from "./routes/deposits.ts";
import { addGuardRoutes } from "./routes/guard.ts";
import { addPsbtRoutes } from "./routes/psbts.ts";
import { addRuleRoutes } from "./routes/rules.ts";
import { addSpendRoutes } from "./routes/spends.ts";
import { addTestSignatureRoutes } from "./routes/test-signature.ts";
import { addTransferRoutes } from "./routes/transfers.ts";
import { addWalletRoutes } from "./routes/wallets.ts";
import { rereadingLoop, screeningLoop } from "./screening.ts";
import { broadcastLoop, deadlineLoop, deploymentLoop, rewindSpends } from "./workers.ts";

const ROUTES = [
  addWalletRoutes,
  addAddressRoutes,
  addCoinRoutes,
  addTransferRoutes,
  addTestSignatureRoutes,
  addPsbtRoutes,
  addSpendRoutes,
  addApprovalRoutes,
  addRuleRoutes,
  addBookRoutes,
  addGuardRoutes,
  addDepositRoutes,
];

const LIST_UNREAD =
  "The screening list cannot be read, so every payment to a guarded wallet is held.";

const WARNINGS = [
  plainWarning(
    "spend.stuck",
    (db, { subject_id }) =>
      db
        .selectFrom("spends")
        .select("id")
        .where("id", "=", subject_id)
        .where("state", "in", ["signed", "broadcast"])
        .where("error", "is not", null)
        .executeTakeFirst(),
    "cosigner:read",
  ),
  plainWarning(
    "deposit.held",
    (db, { subject_id: id }) =>
      depositsIn(db)
        .select("id")
        .where((eb) => eb.and({ id, state: "held" }))
        .executeTakeFirst(),
    "cosigner:read",
  ),
];

export async function openCosigner(
  given: Omit<CosignerParts, "signers" | "recentReplies"> &
    Runtime & { maker: SourceMaker; gasGuards: GasGuard[] },
): Promise<Feature> {
  const parts: CosignerParts = { ...given, signers: new Map(), recentReplies: new Map() };
  given.gasGuards.push(gasGuardOf(parts));
  const broadcasters = new Map<string, Broadcaster>();
  for (const network of given.networks) {
    const broadcaster = new Broadcaster(given.maker.make(network, given), given.clock);
    broadcasters.set(network, broadcaster);
    parts.signers.set(network, new BitcoinSigner(parts, network, broadcaster));
  }
  // It brings viem with it.
  const safes = given.evmClients.length > 0 ? await import("./safe/signer.ts") : undefined;
  if (safes)
    for (const evmClient of given.evmClients)
      parts.signers.set(evmClient.name, new safes.SafeSigner(parts, evmClient));

  const { screeningList } = given.cosigner;
  if (screeningList instanceof Error) {
    given.log.error(
      `${screeningList.message} Every payment to a guarded wallet is held until it can be read.`,
    );
  }

  function onChain(chain: Context & { network: string }): ChainListener<unknown> {
    const { store, signal, scheduler, network } = chain;
    const [led, signer] = [{ ...parts, store, signal, scheduler }, signerOf(parts, network)];
    const loops = () => [
      broadcastLoop(led, signer, broadcasters.get(network)),
      screeningLoop(led, signer),
      ...(signer.deploy ? [deploymentLoop(led, signer)] : []),
    ];
    return {
      moved: (tx, move) => rewindSpends(tx, led, network, move),
      run: () => Promise.all(loops().map((loop) => loop.run())),
    };
  }

  return {
    name: "co-signer",
    problems: () => (given.cosigner.screeningList instanceof Error ? [LIST_UNREAD] : []),
    workers: () => (screeningList instanceof Error ? [rereadingLoop(parts)] : []),
    alerts: WARNINGS,
    pruners: [pruneReservations],
    protection: (scope) => cosignerProtection(scope, parts.secret),
    routes(api) {
      for (const add of ROUTES) add(api, parts);
      safes?.addKeyRoute(api, parts);
    },
    pages: (server) => addFreezePage(server, parts),
    leaderWorker: {
      post: "keep the co-signer's time",
      run: (context) => deadlineLoop({ ...parts, ...context }).run(),
    },
    onBitcoin: onChain,
    onEvm: onChain,
  };
}
