import { Validator } from "@seriousme/openapi-schema-validator";
import { expect, test } from "vitest";
import { parse as parseYaml } from "yaml";
import { SCOPES } from "../../../src/core/http/access.ts";
import { newRescuable } from "../../../src/demo/index.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { operationsOf } from "../../../testkit/access.ts";
import { ALICE, startAnvil, testWithAnvil } from "../../../testkit/anvil.ts";
import { Client, claim, invite, signUp, withKey } from "../../../testkit/api.ts";
import { guardBitcoin, scriptOf, to } from "../../../testkit/guarded.ts";
import { Hook } from "../../../testkit/services.ts";
import { practiceVault } from "../../../testkit/sharded.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";
import { COLD } from "../../../testkit/wallets.js";

// Both lists are written out, so that a route cannot open itself up unnoticed.
const PUBLIC = [
  "GET /api/auth/options",
  "GET /api/auth/time",
  "GET /api/health",
  "GET /api/lookup/{address}",
  "GET /api/openapi.json",
  "GET /api/webhooks/signing-key",
  "GET /readyz",
  "POST /api/auth/access-token",
  "POST /api/auth/login",
  "POST /api/auth/setup",
  "POST /api/auth/signup",
  "POST /api/auth/token",
  "POST /api/devices/pair",
  "POST /api/push/subscriptions/{id}/renew",
  "POST /api/waitlist",
];
const REWINDS = /^\w+ (\/\{networkId\})?\/(generate_204|watchtower\/(register|ack|notifications))$/;
const VIEWERS_OWN =
  /last-workspace|^POST \/api\/(auth\/|keys|devices\/pairings|webhooks\/\{id\}\/verify)/;

const NO_COIN = `${"00".repeat(32)}:0`;

/** For routes that would refuse an empty body before they look at the id. */
const BODIES = {
  "POST /api/vaults/{id}/coin": { outpoint: NO_COIN },
  "POST /api/webhooks/{id}/verify": { signature: "", notificationPayload: "" },
  "POST /api/rescues/{id}/broadcast": { confirm: true },
  "POST /api/trees/{id}/announce": { txids: ["00".repeat(32)] },
  "POST /api/trees/{id}/push": { confirm: true },
  "PATCH /api/trees/{id}": { budget: 1 },
  "POST /api/billing/payment-request/{id}/confirm": { payment_tx_hash: `0x${"00".repeat(32)}` },
  "POST /api/wallets/{address}/tokens": { tokenAddress: ALICE },
  "PUT /api/members/{accountId}": { role: "viewer" },
  "POST /api/guarded-wallets/{id}/fee-quote": to(1000),
  "POST /api/guarded-wallets/{id}/dry-run": to(1000),
  "POST /api/guarded-wallets/{id}/spends": to(1000),
  "POST /api/guarded-wallets/{id}/cpfp": { txid: "00".repeat(32) },
  "POST /api/guarded-wallets/{id}/test-signature": { psbt: "x" },
  "POST /api/guarded-wallets/{id}/psbt": { payment: to(1000) },
  "POST /api/guarded-wallets/{id}/psbt/match": { psbt: "00" },
  "POST /api/guarded-wallets/{id}/reservations": { outpoints: [NO_COIN], expiresAt: 0 },
  "POST /api/guarded-wallets/{id}/reservations/release": { outpoints: [NO_COIN] },
  "PATCH /api/guarded-wallets/{id}/transfers/{txid}": { label: "" },
  "POST /api/spends/{id}/sign": { psbt: "00" },
  "PUT /api/rules/{id}": { type: "every", action: "deny" },
  "PATCH /api/address-books/{id}": { name: "Mine" },
  "POST /api/address-books/{id}/entries": { address: COLD.address },
  "PUT /api/gas-stations/{id}/auto-fuel": { address: ALICE, enabled: false },
  "POST /api/gas-stations/{id}/withdrawals": { address: ALICE },
};

/** A workspace with one of everything, and the id of each by its collection. */
async function furnish(world, admin) {
  const hook = await started(new Hook());
  const webhook = await admin.post("webhooks", { url: `${hook.url}/private`, events: ["*"] });
  const vault = await admin.watch(world.chain.newVault(), "private");
  world.chain.broadcast(vault.trigger);
  const { file } = newRescuable(world.chain, { rates: [1] });
  const rescue = await admin.post("rescues?name=private", file);
  const tree = await admin.post("trees?name=private", (await practiceVault(world.chain)).file());
  await admin.post("wallets", { address: COLD.address, label: "private", cold: true });
  const gift = world.chain.pay(COLD.script, 5000n);
  world.chain.mine([gift, world.chain.spend(outpoint(gift.txid, 0))]);
  await world.settle();
  const member = await signUp(world, "private");
  await invite(admin, member, "spender");
  return {
    vaults: vault.id,
    rescues: rescue.id,
    trees: tree.id,
    "vault-alerts": (await admin.get("vault-alerts")).alerts[0].id,
    warnings: (await world.until(async () => (await admin.get("warnings")).warnings[0])).id,
    webhooks: webhook.id,
    deliveries: (await admin.get("deliveries")).deliveries[0].id,
    drills: (await admin.post("drills")).id,
    keys: admin.key.id,
    members: member.accountId,
    accounts: admin.accountId,
    wallets: COLD.address,
    alerts: (await admin.get("alerts/history")).alerts[0].id,
    billing: world.anvil && (await admin.post("billing/checkout", { tier: "team" })).sessionId,
  };
}

/** Likewise, for the co-signer. */
async function furnishGuard(world, admin) {
  await admin.post("approvers", { email: admin.email });
  const wallet = await guardBitcoin({ owner: admin, sam: admin }, "private", {
    layout: "standard",
  });
  const address = await wallet.address();
  const gift = world.chain.pay(scriptOf(address), 100_000n);
  world.chain.mine([gift]);
  await world.until(async () => (await wallet.balance()).available !== "0");
  const rule = await admin.post("rules", { type: "every", action: "approve", approvals: 1 });
  const spend = await wallet.pay(to(1000));
  const { code } = await admin.post("devices/pairings");
  return {
    "guarded-wallets": wallet.id,
    "addresses/{address}": address,
    "transfers/{txid}": gift.txid,
    spends: spend.id,
    approvals: spend.approvalId,
    approvers: admin.accountId,
    rules: rule.id,
    "address-books": (await admin.post("address-books", { name: "private" })).id,
    deposits: (await admin.get("deposits")).deposits[0].id,
    devices: (
      await admin.post("devices/pair", { code, publicKey: "11".repeat(32), name: "private" })
    ).id,
    "gas-stations": (await admin.post("gas-stations", { network: "base" })).id,
  };
}

testWithAnvil(
  "every route holds against a stranger, another workspace, a viewer and a narrow key",
  async () => {
    const anvil = await startAnvil();
    const world = await startTower({
      openSignup: true,
      allowPrivateTargets: true,
      sources: ({ esplora }) => [`regtest=esplora:${esplora.url}`, anvil.source],
      cosigner: { mainnet: false },
      billing: { recipient: ALICE, prices: { developer: 1, team: 2 }, confirmations: 1 },
    });
    Object.assign(world, { anvil });
    const owner = await claim(world);
    const [alice, bob, carol] = await Promise.all(
      ["alice", "bob", "carol"].map((name) => signUp(world, name)),
    );
    const ids = { ...(await furnish(world, alice)), ...(await furnishGuard(world, alice)) };
    ids.partners = (await owner.post("partners/invitations", { name: "private" })).id;
    const viewer = await invite(alice, carol, "viewer");
    const narrow = {};
    for (const scope of SCOPES) {
      const scopes = SCOPES.filter((other) => other !== scope);
      narrow[scope] = withKey(world, (await alice.post("keys", { scopes })).apiKey);
    }
    const changes = async () =>
      (await alice.get("audit-log")).entries.filter(({ actor }) => actor !== carol.email);
    const before = await changes();

    // access-bitgo.test.ts and access-pert.test.ts walk the rest.
    const operations = (await operationsOf(world)).filter(({ service }) => service === "Belfry");
    const open = operations.filter(({ access }) => access === "public");
    const names = open.map(({ name }) => name).filter((name) => !REWINDS.test(name));
    expect(names.sort()).toEqual(PUBLIC);
    const guarded = operations.filter((one) => !open.includes(one));
    expect(guarded.length).toBeGreaterThan(35);
    guarded.sort((a, b) => a.name.includes("logout") - b.name.includes("logout"));

    for (const { method, path, name, access } of guarded) {
      const route = path
        .replace("/api/", "")
        .replace(/(\w+)\/\{\w+\}$/, (part, list) => (ids[part] ? `${list}/${ids[part]}` : part))
        .replace(/\{\w+\}/g, () => ids[path.split("/")[2]]);
      expect(route, `${name} needs something in furnish()`).not.toContain("undefined");
      const attempt = async (client) => {
        if (!path.endsWith("/stream")) return client.call(method, route, BODIES[name]);
        const stream = await client.stream(route);
        stream.close();
        return stream;
      };
      const status = async (client) => (await attempt(client)).status;

      expect(await status(new Client(world)), name).toBe(401);
      expect(await status(withKey(world, `owk_${"0".repeat(48)}`)), name).toBe(401);
      expect(await status(bob.with(viewer.headers).with(bob.headers)), name).toBe(404);
      if (narrow[access.scope]) expect(await status(narrow[access.scope]), name).toBe(403);
      if (access.scope === "session") expect(await status(narrow["keys:read"]), name).toBe(403);

      const his = await attempt(bob);
      if (access.role === "owner") expect(his.status, name).toBe(403);
      else if (path.includes("{")) expect(his.status, name).toBe(404);
      else expect(JSON.stringify(his.body ?? ""), name).not.toMatch(/private|alice/);

      const hers = await attempt(viewer);
      if (access.role === "owner") expect(hers.status, name).toBe(403);
      else if (method === "GET") expect(hers.status, name).toBe(200);
      else if (!VIEWERS_OWN.test(name)) expect(hers.status, name).toBe(403);
      // Whoever can read a channel can answer its alerts.
      expect(JSON.stringify(hers.body ?? ""), name).not.toMatch(/\/private|\/answer\/|whsec_/);
    }
    expect(await changes()).toEqual(before);
  },
);

test("the owner sees every workspace and every phone, but changes only their own", async () => {
  const world = await startTower({ openSignup: true, allowPrivateTargets: true });
  const [owner, alice] = [await claim(world), await signUp(world, "alice")];
  const ids = await furnish(world, alice);
  await world.phone.watch(world.chain.newVault());
  expect((await owner.get("vaults")).vaults.map(({ name }) => name)).toEqual([
    "Savings #1",
    // The vault, and those that the rescue and the tree watch.
    "private",
    "private",
    "private",
  ]);
  for (const collection of ["vaults", "rescues", "webhooks", "keys"]) {
    expect((await owner.call("DELETE", `${collection}/${ids[collection]}`)).status).toBe(403);
  }
  const guest = await invite(owner, alice, "admin");
  expect((await guest.get("vaults")).count).toBe(0);
  expect((await guest.call("GET", "accounts")).status).toBe(403);
});

test("the document is valid OpenAPI 3.1, without the operator's routes unless asked", async () => {
  const world = await startTower({
    settled: false,
    cosigner: { mainnet: false },
    sources: ({ esplora }) => [`regtest=esplora:${esplora.url}`, `local=evm:${esplora.url}`],
  });
  const stranger = new Client(world);
  const [usual, whole] = [
    await stranger.get("openapi.json"),
    await stranger.get("openapi.json?operator=true"),
  ];
  for (const document of [usual, whole]) {
    const validator = new Validator();
    expect(await validator.validate(document)).toEqual({ valid: true });
    expect(validator.version).toBe("3.1");
  }
  expect(Object.keys(whole.paths).filter((path) => !usual.paths[path])).toEqual([
    "/api/accounts",
    "/api/accounts/{accountId}",
    "/api/accounts/{accountId}/tier",
    "/api/vaults/{id}/put-away",
    "/api/fee-wallet",
    "/api/fee-wallet/withdrawals/preview",
    "/api/fee-wallet/withdrawals",
    "/api/fee-wallet/allowances",
    "/api/partners",
    "/api/partners/invitations",
    "/api/partners/{id}",
  ]);
  const { schema } = usual.paths["/api/vaults"].post.requestBody.content["application/json"];
  expect(schema.required).toEqual(["network", "name"]);
  expect(await stranger.get("docs/json")).toEqual(usual);
  const yaml = await (await fetch(`${world.url}/api/docs/yaml`)).text();
  expect(parseYaml(yaml, { maxAliasCount: -1 })).toEqual(usual);
});
