// What BitGo has and Belfry has not answers 501 with the reason, and any other path 404.
import { allow } from "../../core/http/access.ts";
import type { Server } from "../../core/http/server.ts";
import { COIN_NAMES } from "./coin-names.ts";
import { notFound, notServed } from "./errors.ts";

const TRADING = "Belfry does not trade: it holds no accounts, and is no exchange or broker.";
const SETTLEMENT = "Belfry settles nothing off the chain: it has no custody of anyone's coins.";
const PORTFOLIO = "Belfry keeps no portfolio accounts. A wallet's history is in its transfers.";
const PRICES = "Belfry has no source of prices.";
const STAKING = "Belfry does not stake: Bitcoin has no staking.";
const LIGHTNING = "Belfry has no Lightning node, and holds no balance for anyone.";
const BANKS = "Belfry moves no fiat money, so it keeps no bank accounts.";
const SHARING =
  "Belfry passes no keys between users. Add the user to the enterprise, and hand them the key yourself.";
const MPC =
  "Belfry's wallets are multisig on the chain, so it has no MPC or transaction requests. Use tx/build and tx/send.";
const OTHER_COINS = `This is for other coins. Of BitGo's, Belfry serves only ${COIN_NAMES.join(", ")}.`;
const EXPRESS =
  "This is a route of BitGo Express, which works with private keys on your own machine. Call the SDK, or point Express at this tower.";
const ACCOUNT = "Belfry does this only in its dashboard and its own API. See /api/docs.";

/** BitGo's other services. Belfry has no route below any of these. */
const SERVICES: Record<string, string> = {
  prime: TRADING,
  trade: SETTLEMENT,
  network: SETTLEMENT,
  "address-book": SETTLEMENT,
  portfolio: PORTFOLIO,
  "price-kit": PRICES,
  staking: STAKING,
  "go-staking": STAKING,
  "defi-service": OTHER_COINS,
  "airdrop-claim": OTHER_COINS,
};

/** The first that matches gives the reason. Paths are in lower case, and follow `/api/v2`. */
const REASONS: [RegExp, string][] = [
  [/\/lightning(\/|$)|^\/t?lnbtc\/|\/(sendpayment|paymentinfo)$/, LIGHTNING],
  [/^\/bankaccounts(\/|$)/, BANKS],
  [/\/walletshares?(\/|$)|\/(share|requestreshare|acceptshare|sharingkey|signingkey)$/, SHARING],
  [/\/(txrequests|tss|tssconfigs?|mpc)(\/|$)|\/(signtxtss|signpsbt)$/, MPC],
  [/^\/t?ofc\w*\//, SETTLEMENT],
  [/\/market\//, PRICES],
  [/\/(stakedbalance|totalrewards)$/, STAKING],
  [/\/krs\/|\/passcoderecovery$/, "Belfry keeps no backup key and no way to recover a passphrase."],
  [
    /^\/organization\//,
    "Belfry has no organizations above its enterprises. Use a wallet's webhooks.",
  ],
  [
    /^\/enterprise\/[^/]+\/webhooks?(\/|$)/,
    "Belfry reports no bank accounts or identity checks. Use a wallet's webhooks.",
  ],
  [/^\/enterprise\/[^/]+\/pricing/, "Belfry has none of BitGo's pricing plans or kits."],
  [/^\/(pingexpress|encrypt|decrypt|calculateminerfeeinfo)$/, EXPRESS],
  [
    /\/(federation|deployment|tokenforward|requiredreserve|averagefee|potentialstucktxs|feeaddressbalance|recovertoken|canonicaladdress|crosschainunspents|fundforwarders?|getaccountresources|resourcedelegations|changefee)$|\/(trustline|consolidateaccount|forwarders|tx\/pending)(\/|$)/,
    OTHER_COINS,
  ],
  [
    new RegExp(
      `^/(?!(${COIN_NAMES.join("|")})/)[^/]+/(wallet|key|keychain|tx|public|signtx|verifyaddress)(/|$)`,
    ),
    OTHER_COINS,
  ],
  [
    /\/(keychain\/local|signtx|verifyaddress)$|\/wallet\/(generate|[^/]+\/(sendcoins|sendmany|sweep|acceleratetx))$/,
    EXPRESS,
  ],
  [
    /\/address\/[^/]+\/proof$/,
    "Belfry signs no messages, and one key of three would prove little.",
  ],
  [
    /\/tx\/initiate$/,
    "Belfry has no custodial wallets. Build the transaction, sign it, and send it.",
  ],
  [
    /\/wallet\/[^/]+\/user\/[^/]+$/,
    "Every member has all of a workspace's wallets. Remove the user from the enterprise.",
  ],
  [
    /^\/[^/]+\/wallet\/[0-9a-f]{32}$/,
    "A guarded wallet cannot be deleted, since its addresses may still be paid.",
  ],
  [
    /^\/[^/]+\/key\/[0-9a-f]{32}$/,
    "A key cannot be changed. To change its passphrase, erase the stored key, and sign with prv.",
  ],
];

/** What the SDK calls under `/api/v1`, whose other paths are Pert's. */
const VERSION_1: Record<string, string> = {
  "user/sharingkey": SHARING,
  "user/sendotp": "Belfry sends no codes. It takes those of an authenticator app.",
  "user/extendtoken": "A login lasts an hour, and cannot be extended. Make a long-lived token.",
  "user/verifypassword": ACCOUNT,
  "user/changepassword": ACCOUNT,
  enterprise: "Each account has one enterprise of its own, and can be added to others.",
};

/** The docs have the list of these. In the OpenAPI document they would read as operations. */
const options = allow("public", { hide: true });

export function addNotServedRoutes(api: Server): void {
  const refusing = (reason: string) => async (): Promise<never> => {
    throw notServed(reason);
  };
  for (const [name, reason] of Object.entries(SERVICES))
    api.all(`/api/${name}/*`, options, refusing(reason));
  for (const [path, reason] of Object.entries(VERSION_1))
    api.post(`/api/v1/${path}`, options, refusing(reason));
  for (const url of ["/api/v1/market/*", "/api/v2/market/*"])
    api.get(url, options, refusing(PRICES));

  for (const url of ["/api/v2/*", "/api/v3/*", "/api/auth/v1/*"]) {
    api.all(url, options, async (request) => {
      const path = `/${(request.params as { "*": string })["*"]}`.toLowerCase().replace(/\/$/, "");
      const [, reason] = REASONS.find(([pattern]) => pattern.test(path)) ?? [];
      throw reason ? notServed(reason) : notFound("route");
    });
  }
}
