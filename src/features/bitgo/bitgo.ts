import type { Feature } from "../../core/feature.ts";
import type { Server } from "../../core/http/server.ts";
import { addTranslation } from "../../core/http/translation.ts";
import type { Log } from "../../core/log.ts";
import type { NetworkName } from "../../lib/bitcoin/networks.ts";
import { addAddressRoutes } from "./address-routes.ts";
import { addApprovalRoutes } from "./approval-routes.ts";
import { addAuditRoutes } from "./audit-routes.ts";
import { addChainRoutes } from "./chain-routes.ts";
import { addClientRoutes } from "./client-routes.ts";
import { Coins } from "./coins.ts";
import { addEnterpriseRoutes } from "./enterprise-routes.ts";
import { errorBody } from "./errors.ts";
import { dropNulls } from "./fields.ts";
import { addKeyRoutes } from "./key-routes.ts";
import { addNotServedRoutes } from "./not-served.ts";
import { FORMAT, notifications } from "./notifications.ts";
import type { BitgoParts } from "./parts.ts";
import { addPolicyRoutes } from "./policy-routes.ts";
import { storedKeyChecks } from "./protection.ts";
import { addSendLabelRoutes } from "./send-label-routes.ts";
import { addSendRoutes } from "./send-routes.ts";
import { addSessionRoutes } from "./session-routes.ts";
import { addTransferRoutes } from "./transfer-routes.ts";
import { addUnspentRoutes } from "./unspent-routes.ts";
import { addWalletRoutes } from "./wallet-routes.ts";
import { addWebhookRoutes } from "./webhook-routes.ts";

const ROUTES: ((api: Server, parts: BitgoParts) => void)[] = [
  addApprovalRoutes,
  addAuditRoutes,
  addEnterpriseRoutes,
  addNotServedRoutes,
  addPolicyRoutes,
  addSendLabelRoutes,
  addSessionRoutes,
  addWebhookRoutes,
  addClientRoutes,
  addChainRoutes,
  addKeyRoutes,
  addWalletRoutes,
  addAddressRoutes,
  addUnspentRoutes,
  addSendRoutes,
  addTransferRoutes,
];

export function openBitgo(
  given: Omit<BitgoParts, "coins"> & { networks: NetworkName[]; log: Log },
): Feature {
  const parts = { ...given, coins: new Coins(given.bitgo, given.networks) };
  given.channels.formats.add(FORMAT, notifications);
  const { btc = "bitcoin" } = given.bitgo.coins ?? {};
  if (btc !== "bitcoin") {
    given.log.warn(
      `BitGo's btc stands for ${btc} here. Its addresses look like mainnet's, but real coins sent to them are not watched.`,
    );
  }
  return {
    name: "BitGo's API",
    protection: (scope) => storedKeyChecks(scope, parts.secret, parts.coins),
    routes: (api) =>
      addTranslation(api, { service: "BitGo", errorBody, statuses: { 409: 400 } }, (translated) => {
        translated.addHook("preValidation", dropNulls);
        for (const add of ROUTES) add(translated, parts);
      }),
  };
}
