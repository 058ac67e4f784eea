import { expect, test } from "vitest";
import { SCOPES } from "../../../src/core/http/access.ts";
import { operationsOf } from "../../../testkit/access.ts";
import { Client, claim, invite, signUp, withKey } from "../../../testkit/api.ts";
import { AS_TBTC } from "../../../testkit/bitgo.ts";
import { PAYEE_TBTC } from "../../../testkit/bitgo-team.ts";
import { asRegtest } from "../../../testkit/bitgo-wallets.ts";
import {
  COSIGNING,
  guardBitcoin,
  OTHER,
  scriptOf,
  signPsbt,
  USER,
} from "../../../testkit/guarded.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

// Both lists are written out, so that a route cannot open itself up unnoticed.
const PUBLIC = [
  "GET /api/v1/client/constants",
  "GET /api/v1/ping",
  "GET /api/v2/ping",
  "POST /api/auth/v1/session",
  "POST /api/v1/user/login",
  "POST /api/v2/user/login",
];
const VIEWERS_OWN = /\/accesstoken|\/user\/(lock|unlock|logout)$|\/webhook\/\{webhookId\}\/verify$/;

/** A workspace with one of everything, made through BitGo's routes. Returns each id by its parameter. */
async function furnish(world, admin) {
  const hook = await started(new Hook());
  await admin.post("approvers", { email: admin.email });
  const guarded = await guardBitcoin({ owner: admin }, "private");
  const [wallet] = (await admin.get("v2/tbtc/wallet")).wallets;
  const path = `v2/tbtc/wallet/${wallet.id}`;
  const { address } = await admin.post(`${path}/address`, { label: "private" });
  const gift = world.chain.pay(scriptOf(asRegtest(address)), 100_000n, 100_000n);
  world.chain.mine([gift]);
  await world.until(async () => (await guarded.balance()).available !== "0");

  const rule = { id: "private", type: "allTx", action: { type: "getApproval" } };
  await admin.post(`${path}/policy/rule`, rule);
  const built = await admin.post(`${path}/tx/build`, {
    recipients: [{ address: PAYEE_TBTC, amount: 1000 }],
    feeRate: 2000,
  });
  const psbt = signPsbt(Buffer.from(built.txHex, "hex").toString("base64"), {
    master: USER.account,
  });
  const txHex = Buffer.from(psbt, "base64").toString("hex");
  const { pendingApproval } = await admin.post(`${path}/tx/send`, { txHex, sequenceId: "private" });
  const enterpriseId = wallet.enterprise;
  const label = { coin: "tbtc", address: PAYEE_TBTC, enterpriseId, label: "private" };
  const url = `${hook.url}/private`;
  const ids = {
    ...{ walletId: wallet.id, enterpriseId, address, addressOrId: address, sequenceId: "private" },
    transferId: gift.txid,
    approvalId: pendingApproval.id,
    keyId: (await admin.post("v2/tbtc/key", { pub: OTHER.xpub, source: "user" })).id,
    labelId: (await admin.post("v2/sendlabels", label)).id,
    webhookId: (await admin.post(`${path}/webhooks`, { type: "transfer", url })).id,
    tokenId: (await admin.post("v2/user/accesstoken", { label: "private", scope: ["all"] })).id,
    userId: (await admin.get("v2/user/me")).id,
  };
  await admin.post("v2/tbtc/webhooks", { type: "block", url });

  const [unspentIds, expireTime] = [[`${gift.txid}:1`], "2030-01-02T00:00:00Z"];
  /** By how the path ends, for routes that would refuse an empty body before they look at the id. */
  const bodies = {
    "/policy/rule": rule,
    "/pendingapprovals/{approvalId}": { state: "rejected" },
    "/sendlabels/{labelId}": { label: "theirs" },
    "/sendlabels": label,
    "/{enterpriseId}/user": { username: "bob@example.com" },
    "/{walletId}/webhooks": { type: "transfer", url },
    "/verify": { signature: "", notificationPayload: "" },
    "/secret": { enterpriseId },
    "/sweepWallet": { address: PAYEE_TBTC },
    "/reservedunspents": { unspentIds, expireTime, changes: { expireTime } },
    "/tx/send": { txHex },
  };
  /** Likewise, and for routes that can name another's things in the query. */
  const queries = {
    "GET /api/v2/pendingapprovals": `walletId=${wallet.id}`,
    "GET /api/v2/auditlog": `enterpriseId=${enterpriseId}`,
    "DELETE /api/v2/wallet/{walletId}/reservedunspents": `id=${unspentIds[0]}`,
  };
  return { ids, bodies, queries };
}

test("BitGo's routes hold against a stranger, another workspace, a viewer and a narrow key", async () => {
  const world = await startTower({ ...COSIGNING, ...AS_TBTC });
  await claim(world);
  const [alice, bob, carol] = await Promise.all(
    ["alice", "bob", "carol"].map((name) => signUp(world, name)),
  );
  const { ids, bodies, queries } = await furnish(world, alice);
  const viewer = await invite(alice, carol, "viewer");
  const narrow = {};
  for (const scope of SCOPES) {
    const scopes = SCOPES.filter((other) => other !== scope);
    narrow[scope] = withKey(world, (await alice.post("keys", { scopes })).apiKey);
  }
  const state = () =>
    Promise.all(["audit-log", `v2/tbtc/wallet/${ids.walletId}`, "v2/tbtc/key"].map(alice.get));
  const before = await state();

  const operations = (await operationsOf(world)).filter(({ service }) => service === "BitGo");
  const open = operations.filter(({ access }) => access === "public");
  expect(open.map(({ name }) => name).sort()).toEqual(PUBLIC);
  const guarded = operations.filter((one) => !open.includes(one));
  expect(guarded.length).toBeGreaterThan(90);
  const secrets = new RegExp(`private|alice|${Object.values(ids).join("|")}`);

  for (const { method, path, name, access } of guarded) {
    const filled = path
      .replace("/api/", "")
      .replace(/\{(\w+)\}/g, (_, key) => (key === "coin" ? "tbtc" : ids[key]));
    expect(filled, `${name} needs something in furnish()`).not.toContain("undefined");
    const [, body] =
      Object.entries(bodies).find(([end]) => method !== "GET" && path.endsWith(end)) ?? [];
    const attempt = (client) => client.call(method, `${filled}?${queries[name] ?? ""}`, body);
    const status = async (client) => (await attempt(client)).status;

    const strangers = await attempt(new Client(world));
    expect([strangers.status, strangers.body.name], name).toEqual([401, "Unauthorized"]);
    expect(await status(withKey(world, `v2x${"0".repeat(64)}`)), name).toBe(401);
    expect(await status(bob.with(viewer.headers).with(bob.headers)), name).toBe(404);
    if (narrow[access.scope]) expect(await status(narrow[access.scope]), name).toBe(403);

    const his = await attempt(bob);
    const namesHers = /\{(?!coin)/.test(path) || body || queries[name];
    if (namesHers) expect(his.status, name).toBe(404);
    else expect(JSON.stringify(his.body), name).not.toMatch(secrets);

    const hers = await attempt(viewer);
    if (VIEWERS_OWN.test(name)) expect(JSON.stringify(hers.body), name).not.toContain("private");
    else expect(hers.status, name).toBe(method === "GET" ? 200 : 403);
    expect(JSON.stringify(hers.body), name).not.toMatch(/\/private|whsec_|v2x/);
  }
  expect(await state()).toEqual(before);
});
