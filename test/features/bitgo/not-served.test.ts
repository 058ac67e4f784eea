import { expect, test } from "vitest";
import { Client, claim } from "../../../testkit/api.ts";
import { AS_TBTC } from "../../../testkit/bitgo.ts";
import { COSIGNING } from "../../../testkit/guarded.ts";
import { startTower } from "../../../testkit/tower.ts";

const ID = "59cd72485007a239fb00282ed480da1f";

const REASONS = {
  "does not trade": ["GET prime/trading/v1/accounts", "GET prime/trading/v1/ws"],
  "settles nothing": [
    `POST trade/v1/enterprise/${ID}/account/${ID}/settlements`,
    `GET network/v1/enterprises/${ID}/clients/settlements`,
    "GET address-book/v1/connections",
  ],
  "no portfolio": ["GET portfolio/v1/portfolios"],
  "source of prices": ["GET v2/tbtc/market/latest", "GET v1/market/latest"],
  "does not stake": [`POST staking/v1/eth/wallets/${ID}/requests`, "GET go-staking/v1/coins"],
  Lightning: [`POST v2/wallet/${ID}/lightning/invoice`, `POST v2/tlnbtc/wallet/${ID}/sendPayment`],
  "bank accounts": ["POST v2/bankaccounts", `DELETE v2/bankaccounts/${ID}`],
  "no keys between users": [
    `POST v2/tbtc/wallet/${ID}/share`,
    `DELETE v2/tbtc/walletshare/${ID}`,
    "GET v2/walletshares",
    "POST v1/user/sharingkey",
  ],
  "no MPC": [`GET v2/wallet/${ID}/txrequests`, "POST v2/mpc/generatekey", "GET v2/tss/settings"],
  "serves only btc": [
    `GET v2/eth/wallet/${ID}/webhooks`,
    "POST v2/ltc/wallet/generate",
    "GET v2/txlm/federation?q=x",
    `POST v2/tbtc/wallet/${ID}/address/${ID}/deployment`,
    `GET v2/teth/enterprise/${ID}/feeAddressBalance`,
  ],
  "BitGo Express": [
    "POST v2/encrypt",
    "POST v2/tbtc/wallet/generate",
    `POST v2/tbtc/wallet/${ID}/sendmany`,
  ],
  "no organizations": [`POST v2/organization/${ID}/webhook`],
};

test("what is not served answers 501 with its reason, and an unknown path 404, in BitGo's shape", async () => {
  const world = await startTower({ ...COSIGNING, ...AS_TBTC, settled: false });
  const owner = await claim(world);
  const call = (by, route) =>
    by.call(...route.split(" "), route.startsWith("POST") ? { any: 1 } : undefined);
  const shape = (name, text) => ({
    name,
    error: expect.stringContaining(text),
    requestId: expect.any(String),
  });
  for (const [reason, routes] of Object.entries(REASONS)) {
    for (const route of routes) {
      const { status, body } = await call(owner, route);
      expect([status, body], route).toEqual([501, shape("NotImplemented", reason)]);
    }
  }
  for (const route of [
    "GET v2/nothing",
    "POST v2/tbtc/wallet/x/nothing",
    "GET v2/no/thing",
    "GET v3/x",
  ]) {
    const { status, body } = await call(new Client(world), route);
    expect([status, body], route).toEqual([404, shape("NotFound", "no such route")]);
  }

  await world.stop();
  await world.start({ cosigner: undefined });
  for (const route of ["GET prime/trading/v1/accounts", "POST auth/v1/session", "POST auth/token"])
    expect((await call(owner, route)).body.code, route).toBe("NOT_FOUND");
});
