import { createPublicKey, verify } from "node:crypto";
import { expect } from "vitest";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { MINUTE } from "../../../src/lib/clock.ts";
import { operationsOf } from "../../../testkit/access.ts";
import { ALICE, BOB, checksummed, ETH } from "../../../testkit/anvil.ts";
import { TestClock } from "../../../testkit/clock.ts";
import {
  COSIGNING,
  gather,
  guardBitcoin,
  handleOn,
  KEYS,
  OTHER,
  PAYEE,
  scriptOf,
  signPsbt,
} from "../../../testkit/guarded.ts";
import { asPert, PertClient, pairDevice, payment, refused } from "../../../testkit/pert.ts";
import { readReference, testWithReference } from "../../../testkit/pert-reference.ts";
import { anvilWithSafe, OWNERS, withSafes } from "../../../testkit/safe.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const NO_SUCH_ID = "3f2b8c1e-9d4a-4b7e-8c21-000000000001";

async function tokens(world, reference) {
  const { owner, ann } = world;
  const clientId = "0B5E1C7A-52D4-4F0E-9A35-6C1D2E3F4A5B";
  const pert = await pairDevice(owner, { reference, clientId });
  const { workspaces, total } = await pert.get("workspace?status=active&search_name=OWNER");
  const [workspace] = workspaces;
  expect(total).toBe(1);
  expect(await pert.get(`workspace/${workspace.id}`)).toEqual(workspace);
  expect((await pert.get("workspace?status=blocked")).total).toBe(0);
  const token = await pert.post("auth/introspect");
  expect(token).toMatchObject({
    subject_type: "device",
    subject_uuid: clientId.toLowerCase(),
    accesses: [{ workspace_uuid: workspace.id, role: "ROLE_ADMIN" }],
  });
  expect(token.expires_at - token.issued_at).toBe(30 * MINUTE);
  expect(await pert.post("/api/v2/auth/introspect")).toEqual(token);
  expect(await pert.call("POST", "auth/access-token", await pert.signIn())).toEqual({
    status: 401,
    body: { code: 16, message: "This has been sent before. Sign afresh.", details: [] },
  });
  await expect(pairDevice(ann, { clientId })).rejects.toThrow("another device has it");

  // Ann's session acts in her own workspace, and names the owner's in the body.
  const home = new PertClient(world, { authorization: ann.headers.authorization }, reference);
  expect((await home.get("workspace?offset=1")).total).toBe(2);
  const hers = await pairDevice(home, {
    reference,
    workspace_uuid: workspace.id,
    clientId: NO_SUCH_ID,
  });
  expect((await hers.get("workspace")).workspaces).toEqual([workspace]);
  await owner.ok("DELETE", `devices/${hers.device.id}`);
  await expect(pairDevice(owner, { clientId: NO_SUCH_ID })).rejects.toThrow(
    "another device has it",
  );
  await pairDevice(ann, { clientId: NO_SUCH_ID });
  const initiate = "/api/v2/auth/devices/pairing/initiate";
  expect((await home.post(initiate, {})).expires_at).toBe(world.clock.now() + 5 * MINUTE);
  expect(await pert.call("POST", initiate, {})).toMatchObject(refused(403, 7));
  expect(await asPert(owner).call("GET", "staking")).toMatchObject(refused(501, 12));
  return Object.assign(pert, { headers: { ...pert.headers, "x-workspace-id": workspace.id } });
}

async function vaults(world, pert) {
  const { owner } = world;
  const vault = await pert.post("vault", { name: "Clients", auto_fuel: true });
  expect(vault).toMatchObject({ name: "Clients", status: "active", auto_fuel: true });
  expect((await pert.call("POST", "vault", { name: "clients" })).status).toBe(409);
  const wanted = { vault_id: vault.id, currency_id: (await pert.currency("regtest")).id };
  expect(await pert.call("POST", "wallet", wanted)).toMatchObject(refused(409, "NO_KEYS"));
  expect((await pert.call("POST", "wallet", { ...wanted, currency_id: NO_SUCH_ID })).status).toBe(
    501,
  );

  const first = await guardBitcoin(world, "Treasury", { layout: "bitgo" });
  // A later wallet, even one in this very vault, does not decide whose keys the new one has.
  const swapped = { userKey: OTHER.origin + OTHER.xpub, group: "Clients" };
  const planted = await guardBitcoin(world, "Planted", swapped);
  const bitcoin = await pert.newWallet(vault, "regtest");
  expect(await pert.newWallet(vault, "regtest")).toEqual(bitcoin);
  await owner.ok("PATCH", planted.path, { group: "Others" });
  const [made] = (await owner.get("guarded-wallets?group=Clients")).wallets;
  expect(made).toMatchObject({ name: "Clients (regtest)", keys: { user: KEYS.userKey } });
  expect(made.keys.belfry).not.toBe(first.view.keys.belfry);

  const names = async (query = "") =>
    (await pert.get(`vault?${query}`)).vaults.map(({ name }) => name);
  expect((await names()).sort()).toEqual(["Clients", "Others", "Treasury"]);
  expect(await names("limit=1&offset=2")).toEqual((await names()).slice(2));
  const treasury = await pert.get("vault/by-name?name=treasury");
  expect((await pert.put(`vault/${treasury.id}/rename`, { name: "Reserve" })).id).toBe(treasury.id);
  expect((await owner.get(first.path)).group).toBe("Reserve");
  expect((await pert.post("vault", { name: "Treasury" })).id).not.toBe(treasury.id);
  expect((await pert.call("PUT", `vault/${treasury.id}/rename`, { name: "Others" })).status).toBe(
    409,
  );
  expect(await pert.call("GET", "vault/by-name?name=None")).toMatchObject(
    refused(404, "VAULT_NOT_FOUND"),
  );

  await first.address();
  await owner.post(`${first.path}/freeze`);
  expect(await names("active_only=true")).not.toContain("Reserve");
  expect((await pert.put(`vault/${treasury.id}/unfreeze`)).status).toBe("frozen");
  const [request] = (await owner.get("approvals?state=pending")).approvals;
  await world.ann.post(`approvals/${request.id}/approve`);
  const reserve = await pert.get("vault/by-name?name=Reserve&extended=true");
  expect(reserve).toMatchObject({ id: treasury.id, status: "active", assets: [{ decimals: 8 }] });
  const guarded = handleOn(world, made.id, ({ psbt }) => ({ psbt: signPsbt(psbt) }));
  return { vault, bitcoin, reserve, guarded };
}

async function whitelists(world, pert) {
  const { owner, ann } = world;
  const made = await pert.post("whitelisted-wallets", { name: "Supplier", type: "contract" });
  const path = `whitelisted-wallets/${made.id}`;
  const currency_id = (await pert.currency("regtest")).id;
  const listed = await pert.post(`${path}/addresses`, { address: PAYEE.address, currency_id });
  expect(listed).toMatchObject({
    whitelisted_wallet_type: "contract",
    asset: { status: "pending" },
  });
  const [book] = (await owner.get("address-books")).books;
  await ann.post(`approvals/${book.entries[0].approvalId}/approve`);
  expect(await pert.put(path, { name: "Mill" })).toMatchObject({
    type: "contract",
    addresses: [{ id: listed.id, asset: { status: "active" } }],
  });
  expect((await owner.get(`address-books/${book.id}`)).name).toBe("Mill");

  const { id } = await pert.post(`${path}/addresses`, { address: checksummed(BOB) });
  await pert.ok("DELETE", `${path}/addresses/${id}`);
  expect((await owner.get("approvals?state=pending")).count).toBe(0);
  expect((await pert.get(path)).addresses).toHaveLength(1);

  await owner.post("address-books", { name: "Thieves", kind: "block" });
  await owner.post("address-books", { name: "Staff" });
  const { wallets } = await pert.get("whitelisted-wallets");
  expect(wallets).toMatchObject([{ name: "Mill" }, { name: "Staff", type: "external" }]);
  expect((await pert.get(`whitelisted-wallets?currency_id=${currency_id}`)).total).toBe(1);
  expect((await pert.call("PUT", path, { name: "Staff" })).status).toBe(409);
  await pert.ok("DELETE", `whitelisted-wallets/${wallets[1].id}`);
  expect((await owner.get("address-books")).books).toHaveLength(2);
  return listed;
}

async function transactions(world, pert, { vault, bitcoin, reserve, guarded }, listed) {
  const { chain, owner } = world;
  const { address } = bitcoin.primary_address;
  async function receive(sender, sats, status) {
    const source = chain.pay(sender.script, sats + 1000n);
    const paid = buildTransaction(
      [outpoint(source.txid, 0)],
      [{ sats, script: scriptOf(address) }],
    );
    chain.mine([source, paid]);
    return world.until(async () =>
      (await pert.get(`transactions?status=${status}`)).transactions.find(
        ({ tx_hash }) => tx_hash === paid.txid,
      ),
    );
  }
  const deposit = await receive(PAYEE, 1_000_000n, "completed");
  expect(deposit).toMatchObject({
    amount: "1000000",
    formatted_amount: "0.01",
    from: { external: true },
    to: { address, vault_id: vault.id, vault_name: "Clients", external: false },
  });
  expect(await pert.get(`transactions/${deposit.id}`)).toEqual(deposit);
  const held = await receive(OTHER, 500_000n, "frozen");
  expect(held.aml_screening.status).toBe("held");
  const balances = { total: "0.015", available_atomic: "1000000", frozen_atomic: "500000" };
  expect((await pert.get(`asset?vaultID=${vault.id}`)).assets).toMatchObject([{ balances }]);
  expect((await pert.get("asset/balances")).symbol_balances).toMatchObject([balances]);
  expect((await pert.post(`transactions/${held.id}/unfreeze`)).status).toBe("completed");

  // The list is in order of time, and the clock stands still while nothing is awaited.
  world.clock.advance(1000);
  const order = { source_wallet_id: bitcoin.id, amount: "600000" };
  const { effective } = await pert.post("transactions/fee", order);
  const priced = { fee: effective.base.amount, fee_rate_sat_per_vb: effective.fee_rate_sat_per_vb };
  const target = { target_whitelisted_asset_id: listed.asset_id, target_wallet_id: "" };
  const sent = await pert
    .with({ "x-idempotency-key": "invoice 7" })
    .post("transaction", { ...order, ...priced, ...target, target_address: PAYEE.address });
  expect(sent).toMatchObject({
    status: "pending",
    idempotency_key: "invoice 7",
    from: { address, vault_id: vault.id },
    to: { address: PAYEE.address, external: true, whitelisted_wallet_name: "Mill" },
  });
  expect(Number(sent.fee)).toBeLessThanOrEqual(Number(priced.fee));
  const moved = await pert.post(
    "transaction",
    payment(bitcoin, 20_000, "", { target_wallet_id: reserve.assets[0].id }),
  );
  const asked = new Date(world.clock.now() + 1).toISOString();
  for (const { belfry } of [sent, moved]) {
    const spend = await owner.get(`spends/${belfry.spend_id}`);
    await guarded.submit(spend);
    await guarded.reaches(spend, "broadcast");
  }
  chain.mine([...chain.mempool.values()]);
  for (const one of [sent, moved])
    await world.until(async () => (await pert.statusOf(one)) === "completed");

  const ids = async (query) =>
    (await pert.get(`transactions?${query}`)).transactions.map(({ id }) => id);
  expect((await ids("")).slice(2)).toEqual([held.id, deposit.id]);
  expect(await ids("order_dir=asc&limit=1&offset=1")).toEqual([held.id]);
  expect(await ids(`to_vault_id=${reserve.id}`)).toEqual([moved.id]);
  expect(await ids(`from_vault_id=${vault.id}&to_address=${PAYEE.address}`)).toEqual([sent.id]);
  expect(await ids(`from_address=${address}&status=pending&status=completed`)).toHaveLength(2);
  expect(await ids(`to=${deposit.created_at}`)).toEqual([deposit.id]);
  expect(await ids(`from=${asked}`)).toEqual([]);
  expect(await ids(`from=${asked}&order_by=updated_at`)).toHaveLength(2);
  expect(await pert.call("GET", `transactions/${NO_SUCH_ID}`)).toMatchObject(
    refused(404, "TRANSACTION_NOT_FOUND"),
  );
  expect((await pert.call("POST", "transaction", payment(bitcoin, 1000, BOB))).body).toMatchObject({
    message: "target_address: is not an address on regtest",
  });
}

async function gas(world, pert, { vault }) {
  const { owner, anvil } = world;
  expect(await pert.get("gas_station")).toEqual({ configured: false });
  await pert.post(`gas_station/vault/${vault.id}`);
  const { id: ether } = await pert.currency("local");
  const { gas_station } = await pert.get("gas_station");
  expect(gas_station).toMatchObject({ vault_id: vault.id, assets: [{ currency_id: ether }] });
  const limits = { cap: "3000", threshold: "2000", max_gas_price: "-1" };
  await pert.put(`gas_station/configuration/currency/${ether}`, limits);
  await pert.put(`gas_station/configuration/currency/${ether}`, { cap: "4000" });
  expect(await pert.get(`gas_station/${ether}`)).toMatchObject({ ...limits, cap: "4000" });
  await anvil.pay(ALICE, gas_station.assets[0].belfry.address, ETH);

  await owner.post("guarded-wallets", { name: "Operations", ...OWNERS });
  const [real, fake] = [await anvil.token(ALICE, "USDC"), await anvil.token(ALICE, "USDC")];
  const asset = `local:${real.address}`;
  await owner.post("rules", { type: "amount", asset, limit: "500", action: "deny" });
  const [coin, token] = await Promise.all(
    ["local", asset].map((one) => pert.newWallet(vault, one)),
  );
  expect(coin).toMatchObject({ status: "pending", primary_address: null });
  expect((await owner.get("guarded-wallets?group=Clients")).count).toBe(2);
  const { address } = await world.mining(async () => (await pert.wallet(token)).primary_address);
  await world.mining(async () => (await anvil.balanceOf(address)) === 4000n);
  const fuelled = async () => (await owner.get("gas-stations")).stations[0].autoFuel;
  await pert.post(`vault/accounts/${vault.id}/autofuel/deactivate`);
  expect(await fuelled()).toEqual([]);
  expect((await pert.get("vault/by-name?name=Clients")).auto_fuel).toBe(false);
  await pert.post(`vault/accounts/${vault.id}/autofuel/activate`);
  expect(await fuelled()).toEqual([address]);

  // A token that calls itself USDC is neither a currency nor a deposit. ETH from a contract is.
  for (const { call } of [fake, real]) await call(ALICE, "transfer", address, 900n);
  const strangers = await anvil.newSafe([OWNERS.userKey, OWNERS.backupKey]);
  await anvil.pay(ALICE, strangers, ETH);
  await anvil.execute(strangers, { to: address, value: 77n });
  const paid = await world.until(async () => {
    const { transactions } = await pert.get(`transactions?to_address=${checksummed(address)}`);
    return transactions.some(({ amount }) => amount === "77") && transactions;
  });
  expect(paid.map(({ descriptor, amount }) => `${amount} ${descriptor}`).sort()).toEqual([
    "4000 local",
    "77 local",
    `900 ${asset}`,
  ]);
  expect((await pert.get("currencies")).map(({ symbol }) => symbol).sort()).toEqual([
    "BTC",
    "ETH",
    "USDC",
  ]);
  const extended = await pert.get(`vault?extended=true&currency_id=${token.currency.id}`);
  expect(extended.vaults.find(({ id }) => id === vault.id).assets).toMatchObject([
    { id: token.id, balances: { total_atomic: "900" } },
  ]);

  // A transfer between two of the workspace's Safes is one transaction, not also a deposit.
  const operations = await pert.get("vault/by-name?name=Operations&extended=true");
  const target_wallet_id = operations.assets.find(({ currency }) => currency.id === ether).id;
  const order = payment(coin, 50, "", { target_wallet_id });
  expect((await pert.post("transactions/fee", order)).effective.base.amount).toBe("0");
  const moved = await pert.post("transaction", order);
  const spend = await owner.get(`spends/${moved.belfry.spend_id}`);
  await world.handle(spend.guardedWalletId).submit(spend);
  await world.mining(async () => (await pert.statusOf(moved)) === "completed");
  expect((await pert.get(`transactions?to_vault_id=${operations.id}`)).transactions).toMatchObject([
    { id: moved.id, from: { address }, amount: "50" },
  ]);

  // One token's whitelisting would open a list that a rule names to every asset of the chain.
  const [book] = (await owner.get("address-books")).books;
  await owner.post("rules", { type: "allow_list", bookId: book.id, action: "deny" });
  const [{ id }] = (await pert.get("whitelisted-wallets")).wallets;
  const list = ({ currency }) =>
    pert.call("POST", `whitelisted-wallets/${id}/addresses`, {
      address: BOB,
      currency_id: currency.id,
    });
  expect((await list(token)).status).toBe(400);
  await list(coin);
  expect((await list(token)).body.asset).toMatchObject({ symbol: "USDC", status: "pending" });
}

async function webhooks(world, pert) {
  const { owner } = world;
  const hook = Object.assign(await started(new Hook()), { fault: true });
  expect(await pert.get("webhooks/categories")).toContainEqual({ name: "vault" });
  const made = await pert.post("webhooks", { url: hook.target, categories: ["vault"] });
  const path = `webhooks/${made.id}`;
  const [own] = (await owner.get("webhooks")).webhooks;
  expect(own).toMatchObject({ url: hook.target, events: ["guard.*", "approval.*"] });
  expect((await pert.get("webhooks")).map(({ url }) => url)).toEqual([
    hook.target,
    world.hook.target,
  ]);
  await pert.post("whitelisted-wallets", { name: "News", type: "internal" });
  await world.until(async () => (await pert.get(`${path}/deliveries`)).total_count > 0);
  hook.fault = undefined;
  expect(await pert.post(`${path}/replay`)).toEqual({ replayed_count: 1 });
  const { items } = await world.until(async () => {
    const page = await pert.get(`${path}/deliveries`);
    return page.items[0].status === "success" && page;
  });
  const [{ headers, body }] = hook.received;
  const event = {
    event_id: headers["webhook-id"],
    event_type: "guard.book_changed",
    category: "vault",
  };
  expect(items).toMatchObject([
    { ...event, attempt_number: 2, response_status_code: 200 },
    { ...event, attempt_number: 1, response_status_code: 500, status: "failed" },
  ]);
  expect(await pert.get(`${path}/deliveries?limit=1&offset=1`)).toMatchObject({
    items: [items[1]],
    total_count: 2,
  });
  const { public_key } = await pert.get("webhooks/signing-key");
  const x = Buffer.from(public_key, "base64").toString("base64url");
  const key = createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" });
  const signature = Buffer.from(/v1a,(\S+)/.exec(headers["webhook-signature"])[1], "base64");
  const signed = Buffer.from(`${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`);
  expect(verify(null, signed, key, signature)).toBe(true);

  const changed = { ...made, status: "inactive", description: "Books" };
  expect(await pert.put(path, changed)).toEqual(changed);
  expect(await pert.get(path)).toEqual(changed);
  await pert.ok("DELETE", path);
  expect(await pert.call("GET", path)).toMatchObject(refused(404, "WEBHOOK_NOT_FOUND"));
}

testWithReference("every route of the reference works, and answers in its schema", async () => {
  const [reference, clock] = [readReference(), new TestClock()];
  const anvil = await anvilWithSafe(clock);
  const world = await startTower({
    ...COSIGNING,
    cosigner: { mainnet: false, screeningList: new Set([OTHER.script.toString("hex")]) },
    sources: ({ esplora }) => [`regtest=esplora:${esplora.url}`, anvil.source],
    settled: false,
    clock,
  });
  withSafes(Object.assign(world, { anvil }, await gather(world)));
  const pert = await tokens(world, reference);
  const made = await vaults(world, pert);
  await transactions(world, pert, made, await whitelists(world, pert));
  await gas(world, pert, made);
  await webhooks(world, pert);

  const names = reference.operations.map(({ name }) => name).sort();
  expect([...reference.succeeded].sort()).toEqual(names);
  const served = (await operationsOf(world)).filter(({ service }) => service === "Pert");
  expect(served.map(({ name }) => name).sort()).toEqual(
    [...names, "GET /api/v1/agent/spends"].sort(),
  );
});
