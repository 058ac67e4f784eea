import { expect } from "vitest";
import { SCOPES } from "../../../src/core/http/access.ts";
import { operationsOf } from "../../../testkit/access.ts";
import { startAnvil, testWithAnvil } from "../../../testkit/anvil.ts";
import { claim, invite, signUp } from "../../../testkit/api.ts";
import { COSIGNING, guardBitcoin, PAYEE, scriptOf } from "../../../testkit/guarded.ts";
import { asPert, PertClient, payment } from "../../../testkit/pert.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

// Both lists are written out, so that a route cannot open itself up unnoticed.
const PUBLIC = [
  "GET /api/v1/auth/time",
  "GET /api/v1/webhooks/signing-key",
  "POST /api/v1/auth/access-token",
];
const VIEWERS_OWN = [
  "POST /api/v1/auth/devices/pairing/initiate",
  "POST /api/v1/auth/introspect",
  "POST /api/v2/auth/devices/pairing/initiate",
  "POST /api/v2/auth/introspect",
];

/** A workspace with one of everything. Returns the ids for paths, and the bodies that name its things. */
async function furnish(world, admin) {
  const [pert, hook] = [asPert(admin), await started(new Hook())];
  const list = await pert.post("whitelisted-wallets", { name: "private", type: "external" });
  const listed = await pert.post(`whitelisted-wallets/${list.id}/addresses`, {
    address: PAYEE.address,
  });
  const wallet = await guardBitcoin({ owner: admin, sam: admin }, "private");
  world.chain.mine([world.chain.pay(scriptOf(await wallet.address()), 100_000n)]);
  await world.until(async () => (await wallet.balance()).available !== "0");
  const [source] = (await pert.get("asset")).assets;
  const order = payment(source, 1000, PAYEE.address);
  await pert.post(`gas_station/vault/${source.vault_id}`);
  const pairing = { workspace_uuid: source.workspace_id };
  return {
    ids: {
      vid: source.vault_id,
      cid: (await pert.currency("base")).id,
      wallet_id: list.id,
      address_id: listed.id,
      transactions: (await pert.post("transaction", order)).id,
      webhooks: (await pert.post("webhooks", { url: `${hook.url}/private` })).id,
      workspace: source.workspace_id,
    },
    naming: {
      "POST /api/v1/transaction": order,
      "POST /api/v1/transactions/fee": order,
      "POST /api/v1/wallet": { vault_id: source.vault_id, currency_id: source.currency.id },
      "POST /api/v1/auth/devices/pairing/initiate": pairing,
      "POST /api/v2/auth/devices/pairing/initiate": pairing,
    },
  };
}

/** For routes that would refuse an empty body before they look at the id. */
const BODIES = {
  "PUT /api/v1/vault/{vid}/rename": { name: "Mine" },
  "PUT /api/v1/whitelisted-wallets/{wallet_id}": { name: "Mine" },
  "POST /api/v1/whitelisted-wallets/{wallet_id}/addresses": { address: PAYEE.address },
};

testWithAnvil(
  "every route of Pert's holds against a stranger, another workspace, a viewer and a narrow key",
  async () => {
    const anvil = await startAnvil();
    const world = await startTower({
      ...COSIGNING,
      sources: ({ esplora }) => [`regtest=esplora:${esplora.url}`, anvil.source],
    });
    const owner = await claim(world);
    const [alice, bob, carol] = await Promise.all(
      ["alice", "bob", "carol"].map((name) => signUp(world, name)),
    );
    const { ids, naming } = await furnish(world, alice);
    await invite(alice, carol, "viewer");
    const inHers = { "x-workspace-id": ids.workspace };
    const viewer = asPert(carol).with(inHers);
    const withKey = (key) => new PertClient(world, { authorization: `Bearer ${key}` });
    const lacking = async (scope) =>
      withKey((await alice.post("keys", { scopes: SCOPES.filter((one) => one !== scope) })).apiKey);
    const operations = (await operationsOf(world)).filter(({ service }) => service === "Pert");
    const narrow = {};
    for (const scope of new Set(operations.map(({ access }) => access.scope)))
      if (scope && scope !== "any") narrow[scope] = await lacking(scope);
    const changes = async () =>
      (await alice.get("audit-log")).entries.filter(({ actor }) => actor !== carol.email);
    const before = await changes();

    const open = operations.filter(({ access }) => access === "public");
    expect(open.map(({ name }) => name).sort()).toEqual(PUBLIC);
    const guarded = operations.filter((one) => !open.includes(one));
    expect(guarded).toHaveLength(42);

    for (const { method, path, name, access } of guarded) {
      const filled = path.replace(/\{(\w+)\}/g, (_, id) => ids[id] ?? ids[path.split("/")[3]]);
      expect(filled, `${name} needs something in furnish()`).not.toContain("undefined");
      const isByName = path.endsWith("by-name");
      const route = isByName ? `${filled}?name=private` : filled;
      const attempt = (client) => client.call(method, route, naming[name] ?? BODIES[name]);
      const status = async (client) => (await attempt(client)).status;

      expect(await status(new PertClient(world)), name).toBe(401);
      expect(await status(withKey(`owk_${"0".repeat(48)}`)), name).toBe(401);
      expect(await status(asPert(bob).with(inHers)), name).toBe(404);
      if (access.scope !== "any") expect(await status(narrow[access.scope]), name).toBe(403);

      // The tower's owner sees more through Belfry's own routes, but not through these.
      for (const outsider of [bob, owner]) {
        const { status, body = "" } = await attempt(asPert(outsider));
        if (path.includes("{") || isByName || naming[name]) expect(status, name).toBe(404);
        else expect(JSON.stringify(body), name).not.toMatch(/private|alice|"spends":\[\{/);
      }

      const hers = await attempt(viewer);
      expect(hers.status, name).toBe(method === "GET" || VIEWERS_OWN.includes(name) ? 200 : 403);
      // Whoever can read a channel can answer its alerts.
      expect(JSON.stringify(hers.body), name).not.toMatch(/\/private|\/answer\/|whsec_/);
    }
    // A scope that only the inner route asks for holds too.
    const fuelled = { name: "Fuelled", auto_fuel: true };
    expect((await narrow["gas:write"].call("POST", "vault", fuelled)).status).toBe(403);
    expect((await narrow["cosigner:read"].call("GET", "gas_station")).status).toBe(403);
    expect(await changes()).toEqual(before);
  },
);
